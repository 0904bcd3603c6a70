"""Whole fields from data, under a Gaussian prior, at a cost that does not grow with the mesh."""
