"""Controllers that hold their input for a period."""
