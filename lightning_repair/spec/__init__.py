"""Specifications: plain, validated data that says what the outputs must satisfy, and where."""
