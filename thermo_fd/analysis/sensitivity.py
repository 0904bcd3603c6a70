"""The gradient of each quantity, by one reverse sweep of the tape."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from thermo_fd.errors import ComputationError
from thermo_fd.model.checks.health import Ailment
from thermo_fd.progress import track
from thermo_fd.workbench import Workbench


class Solved(NamedTuple):
    quantities: dict[str, float]
    ailments: list[Ailment]


class Gradient(NamedTuple):
    quantity: str
    slopes: dict[str, float]


def require_defined(names: Iterable[str], values: Iterable[float]) -> None:
    for name, value in zip(names, values, strict=True):
        if not np.isfinite(value):
            raise ComputationError(f"quantities.{name} is undefined or infinite at its time.")


def sensitivity(bench: Workbench) -> Iterator[Solved | Gradient]:
    case, names = bench.case, list(bench.case.quantities)
    recording = bench.record_quantities(None, case.settings.sensitivity.parameters or case.variable_parameters())
    yield Solved(dict(zip(names, recording.values.tolist(), strict=True)), recording.ailments)
    require_defined(names, recording.values)
    for name in track(case.settings.sensitivity.quantities or names, "Gradients"):
        yield Gradient(name, recording.gradient(np.array([other == name for other in names])))
