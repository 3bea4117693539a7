"""Functions of tensors as machine code or C. It knows nothing of control."""
