"""The tables of a case file that steer the solver and the analyses."""
