"""Models in files: arrays by the names of the constructors' arguments, under a JSON header. See docs/saving.md."""
