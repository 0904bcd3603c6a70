"""The equations, the time scheme, and what can be read from a run. A new term is written here."""
