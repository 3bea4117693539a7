"""The tests of a controller, and the verdict."""
