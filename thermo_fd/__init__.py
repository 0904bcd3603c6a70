"""Colloids that diffuse, aggregate and deposit under temperature gradients: solves, gradients and error bars."""

import importlib
import os
from typing import TYPE_CHECKING, Any

from thermo_fd.launcher import replace_unusable_caches as _replace_unusable_caches
from thermo_fd.version import VERSION as __version__

# BLAS threads only slow these small products down. This must come before NumPy is imported.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# And this before Firedrake is.
_replace_unusable_caches()

if TYPE_CHECKING:
    from thermo_fd.commands.door import check, compare, converge, estimate, run, sensitivity, uq
    from thermo_fd.commands.outcome import Result, load_result
    from thermo_fd.errors import ComputationError, InputError, ResultWarning
    from thermo_fd.inputs.case.casefile import load_case
    from thermo_fd.inputs.case.examples import example
    from thermo_fd.model.case import Case
    from thermo_fd.simulation import Fields, Simulation, Solution

__all__ = [
    "Case",
    "ComputationError",
    "Fields",
    "InputError",
    "Result",
    "ResultWarning",
    "Simulation",
    "Solution",
    "__version__",
    "check",
    "compare",
    "converge",
    "estimate",
    "example",
    "load_case",
    "load_result",
    "run",
    "sensitivity",
    "uq",
]

# Imported on first use, so that only the solver's own names import Firedrake.
_HOMES = {
    "errors": ("ComputationError", "InputError", "ResultWarning"),
    "model.case": ("Case",),
    "inputs.case.casefile": ("load_case",),
    "inputs.case.examples": ("example",),
    "commands.outcome": ("Result", "load_result"),
    "commands.door": ("check", "compare", "converge", "estimate", "run", "sensitivity", "uq"),
    "simulation": ("Fields", "Simulation", "Solution"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"thermo_fd.{home}"), name)
    raise AttributeError(f"module 'thermo_fd' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
