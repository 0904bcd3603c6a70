"""The commands, as Python functions. Each checks its input before it imports the solver."""

from thermo_fd.commands.fitting import estimate
from thermo_fd.commands.solving import check, converge, run, sensitivity
from thermo_fd.commands.sweeping import uq

__all__ = ["check", "converge", "estimate", "run", "sensitivity", "uq"]
