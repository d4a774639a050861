"""The laws that every model keeps, as checks that run on any model: ours, or a user's."""
