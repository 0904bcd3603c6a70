"""The commands. `door` checks their input, and only then loads `solving`, `sweeping` or `fitting`, and the solver."""
