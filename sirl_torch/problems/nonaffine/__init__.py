"""Plants that are not affine in the input, and costs that are not quadratic in it."""
