"""Users' own scikit-learn models: what each is given, and how it is fitted."""
