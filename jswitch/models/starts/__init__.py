"""The pieces of every `from_data`: a rough labelling of the rows, then weighted regressions. No key is needed."""
