"""A run for each combination of the values of some keys."""
