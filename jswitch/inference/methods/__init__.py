"""The ways to infer regimes and states. docs/architecture.md shows how to add one."""
