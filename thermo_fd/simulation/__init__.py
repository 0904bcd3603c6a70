"""The solver for scripts: numbers, arrays or Firedrake Functions in; solutions or taped functionals out."""

from thermo_fd.simulation.simulation import Simulation
from thermo_fd.simulation.solution import Fields, Solution

__all__ = ["Fields", "Simulation", "Solution"]
