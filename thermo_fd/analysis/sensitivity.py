"""The gradient of each quantity, by one reverse sweep of the tape."""

from collections.abc import Iterable

import numpy as np

from thermo_fd.errors import ComputationError
from thermo_fd.model.case import Case
from thermo_fd.model.checks.values import parameters_in_jumps
from thermo_fd.model.result import Result
from thermo_fd.progress import track
from thermo_fd.simulation import Quantities, Simulation


def jump_warnings(case: Case, names: Iterable[str]) -> list[str]:
    return [
        f"The derivative by {name} misses the jump that {name} moves in pulse, step or sign. "
        "Write the jump as a smooth ramp, with tanh."
        for name in sorted(parameters_in_jumps(case).intersection(names))
    ]


def require_defined(names: Iterable[str], values: Iterable[float]) -> None:
    for name, value in zip(names, values, strict=True):
        if not np.isfinite(value):
            raise ComputationError(f"quantities.{name} is undefined or infinite at the end time.")


def sensitivity(simulation: Simulation, result: Result) -> None:
    case, asked = simulation.case, simulation.case.settings.sensitivity
    parameters, names = asked.parameters or case.variable_parameters(), tuple(case.quantities)
    result.warnings.extend(jump_warnings(case, parameters))
    if asked.parameters is None:
        result.warnings.extend(
            f"There is no gradient by {name}: it sets {key}, which is fixed while a case is solved."
            for name, key in case.structural.items()
        )
    recording = simulation.record(None, parameters, [(Quantities(names), case.time.end)], range(len(names)))
    values = dict(zip(names, recording.values.tolist(), strict=True))
    result.summary |= {"quantities": values, "gradient": {}, "normalised": {}}
    require_defined(names, recording.values)
    for name in track(asked.quantities or names, "Gradients"):
        gradient = recording.gradient(np.array([other == name for other in names]))
        result["normalised"][name] = {
            parameter: slope * case.parameters[parameter] / values[name] if values[name] else None
            for parameter, slope in gradient.items()
        }
        result["gradient"][name] = gradient
        result.arrays["gradient"] = np.array([list(row.values()) for row in result["gradient"].values()])
