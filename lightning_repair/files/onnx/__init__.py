"""ONNX files: read one as an `nn.Module`, write a repair back, and run either in onnxruntime."""
