"""A controller as C, ONNX or a torch.export program."""
