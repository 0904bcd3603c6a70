"""The discretisation error of each number, and the resolution that meets a tolerance."""
