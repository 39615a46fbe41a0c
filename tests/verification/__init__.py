"""Decide whether a model meets a specification. Nothing here changes weights."""
