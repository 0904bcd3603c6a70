"""The posterior of a fit's parameters, from independent runs of sequential Monte Carlo that must agree."""
