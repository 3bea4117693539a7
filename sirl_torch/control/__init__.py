"""The controller and its stages."""
