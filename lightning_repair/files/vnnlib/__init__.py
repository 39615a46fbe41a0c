"""Read VNN-LIB properties as the VNN-COMP benchmarks write them, and write that competition's counterexamples."""

from .reading import counterexample_text, read_vnnlib

__all__ = ["counterexample_text", "read_vnnlib"]
