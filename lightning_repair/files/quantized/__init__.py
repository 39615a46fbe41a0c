"""Repairs a quantised ONNX file by editing its last layer's integers, so that it keeps its operators and its size."""

from .repair import repair_quantized

__all__ = ["repair_quantized"]
