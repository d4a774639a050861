"""A model and a series, translated for the recursions."""
