"""Copy, call and probe a user's module."""
