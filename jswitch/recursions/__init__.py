"""Scans on arrays. Nothing here knows a model class."""
