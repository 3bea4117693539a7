"""Log files, Gymnasium, python-control and export."""
