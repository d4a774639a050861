"""One file a model: its parameters, their checks, and their translation for the recursions."""
