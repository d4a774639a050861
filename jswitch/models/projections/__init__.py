"""Linear models that stand close to others, or that are given by their moments."""
