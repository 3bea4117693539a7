"""The run folder, TensorBoard, figures and progress, fed through callbacks."""
