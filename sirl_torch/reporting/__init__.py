"""A run, its result, and the callbacks that write them down."""
