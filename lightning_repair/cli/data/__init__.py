"""A run's data: read, split by role and checked."""
