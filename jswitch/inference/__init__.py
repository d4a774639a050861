"""The verbs, and the methods that carry them out."""
