"""Judging a model: many fits at once, comparison, tests, backtests and responses."""
