"""Prove and repair whole boxes."""
