"""How the problem is solved: UFL forms, the mollifier, the time step and its tape block."""
