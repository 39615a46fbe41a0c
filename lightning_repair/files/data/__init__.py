"""Labelled examples from arrays, tables, images and texts."""
