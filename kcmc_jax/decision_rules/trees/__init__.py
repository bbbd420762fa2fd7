"""Decision trees, which are found by a search over the scores of the arms."""
