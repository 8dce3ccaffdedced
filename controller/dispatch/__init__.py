"""Optimisers that set the controllers' references. Their solvers come with the `optimize` extra."""
