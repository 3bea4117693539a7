"""The algorithms of `fit`, and the choice among them."""
