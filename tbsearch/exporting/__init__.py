"""Writes a run's winners as one ONNX file that takes raw audio."""
