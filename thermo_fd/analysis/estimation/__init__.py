"""Coefficients from measurements: the misfit, its minimum, and the uncertainty there."""
