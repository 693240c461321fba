"""Writing a fitted pipeline as a TorchScript or ONNX decoder. It needs no Lightning."""
