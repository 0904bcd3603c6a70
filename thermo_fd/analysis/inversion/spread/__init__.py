"""The spread about the most probable fields: its Gaussian, the check of that, and draws."""
