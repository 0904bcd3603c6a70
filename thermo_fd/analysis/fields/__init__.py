"""Gaussian fields, as priors and as uncertain inputs: their covariance, and draws that belong to no mesh."""
