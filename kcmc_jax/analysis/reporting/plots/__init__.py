"""The plots. They are given values, and each returns its axes."""
