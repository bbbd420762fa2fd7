"""A sequence of decisions: from a long table to bounds, one period at a time."""
