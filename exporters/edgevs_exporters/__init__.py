"""A torch module to an ONNX graph, and a graph to a TensorRT engine. Nothing here knows of training."""
