"""The ways to infer regimes and states. docs/extending.md shows how to add one."""
