"""The a priori error bound: its constants, its hypotheses, and the resolution that meets a tolerance."""
