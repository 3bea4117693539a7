"""Fits to stored windows: optimisers, continuation and rounds."""
