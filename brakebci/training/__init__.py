"""Fitting a model and exporting it to ONNX. Needs the `train` extra."""
