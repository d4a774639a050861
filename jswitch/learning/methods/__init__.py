"""The ways to climb to a maximum."""
