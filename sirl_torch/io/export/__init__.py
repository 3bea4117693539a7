"""A controller as a C header, an ONNX model or a torch.export program.

`writing` has `export`, which writes a file, runs it, and compares it with the Python controller.
It writes C through `c_header`, keeps ONNX in double precision through `portable`, and runs each
format through `running`.
"""
