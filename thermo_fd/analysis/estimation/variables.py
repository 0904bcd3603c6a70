"""The unknowns of a fit, as well-scaled entries of the optimiser's vector."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from thermo_fd.errors import InputError
from thermo_fd.model.case import Case
from thermo_fd.model.settings.estimate import Unknown
from thermo_fd.model.settings.observations import Observations

# Against the curvature penalty. It only keeps a linear trend from being free.
_SLOPE_PENALTY = 1.0


def name_for(name: str, experiment: str | None) -> str:
    return name if experiment is None else f"{name}[{experiment}]"


class Variable:
    """An unknown's entries in the optimiser's vector: one, or one per node of a field. Each starts at one.

    With a positive lower bound an entry is logarithmic, and otherwise it is in units of the start.
    If each experiment has a value of the `parameter`, this is that of one `experiment`, and its `name` says so.
    """

    experiment: str | None = None

    def __init__(self, name: str, unknown: Unknown, case: Case, first: int, experiment: str | None = None) -> None:
        self.parameter, self.experiment, self.name = name, experiment, name_for(name, experiment)
        self.unknown, self.start = unknown, case.parameters[name]
        self.entries = slice(first, first + math.prod(unknown.nodes or ()))
        self.size = self.entries.stop - first
        width = unknown.upper - unknown.lower
        self._unit = abs(self.start) or (width / 4 if math.isfinite(width) else 1.0)
        low, high = case.mesh.points.min(axis=0), case.mesh.points.max(axis=0)
        self.axes = [np.linspace(*span) for span in zip(low, high, unknown.nodes or (), strict=False)]

    def scaled(self, value: float) -> float:
        return 1 + (math.log(value / self.start) if self.unknown.lower > 0 else (value - self.start) / self._unit)

    @np.errstate(over="ignore")  # a search may run off where there is no bound
    def value(self, z: np.ndarray) -> np.ndarray:
        step = z[..., self.entries] - 1
        return self.start * np.exp(step) if self.unknown.lower > 0 else self.start + self._unit * step

    def as_value(self, z: np.ndarray) -> Any:
        """A number, or a field as a function of points, which serves on any mesh."""
        return (lambda points: self.shapes(points) @ self.value(z)) if self.axes else float(self.value(z)[0])

    def unscaled(self, entry: float) -> float:
        value = self.value(np.full(self.entries.stop, entry))[0]
        return float(np.clip(value, self.unknown.lower, self.unknown.upper))

    def slope(self, z: np.ndarray) -> np.ndarray:
        return self.value(z) if self.unknown.lower > 0 else np.full(self.size, self._unit)

    def shapes(self, points: np.ndarray) -> Any:
        """The matrix from the entries to a field's vertex values, by hat functions. None for a number."""
        if not self.axes:
            return None
        hats = [
            sparse.csr_array(np.array([np.interp(x, axis, unit) for unit in np.eye(len(axis))]))
            for axis, x in zip(self.axes, points.T, strict=True)
        ]
        return functools.reduce(
            lambda a, b: sparse.vstack([b * a[[k]] for k in range(a.shape[0])], "csr"), hats
        ).T.tocsr()

    def roughness(self) -> np.ndarray:
        """L with |L z|² ≈ ∫ curvature² + slope² of the scaled field, over the grid taken as a unit box."""
        counts, rows = [len(axis) for axis in self.axes], [np.zeros((0, self.size))]
        for axis, count in enumerate(counts):
            for order, weight in ((2, 1.0), (1, _SLOPE_PENALTY)):
                if count > order:
                    differences = np.diff(np.eye(self.size).reshape(*counts, -1), order, axis).reshape(-1, self.size)
                    rows.append(differences * (count - 1) ** order * math.sqrt(weight / len(differences)))
        return np.vstack(rows)


def names_read(case: Case, data: Sequence[Observations]) -> frozenset[str]:
    """All that the model's values for these data can depend on."""
    kernel = [case.aggregation.formula] if case.aggregation and case.aggregation.formula else []
    expressions = [*case.driving_expressions(), *case.initial, *kernel, *(rows.source.value for rows in data)]
    return frozenset().union(*(expression.names for expression in expressions))


def variables_of(case: Case, experiments: Sequence[tuple[Case, Sequence[Observations]]] = ()) -> list[Variable]:
    """A field with a Gaussian prior is not among them."""
    variables: list[Variable] = []
    read = [names_read(*experiment) for experiment in experiments]
    for name, unknown in case.settings.estimate.unknowns.items():
        owners: list[tuple[Case, str | None]] = [(case, None)] * (not unknown.is_gaussian_field)
        if unknown.each:
            pairs = zip(experiments, read, strict=True)
            if not (owners := [(own, data[0].source.experiment) for (own, data), names in pairs if name in names]):
                raise InputError(f"estimate.parameters.{name}: no experiment uses it, so there is nothing to estimate.")
        for own, experiment in owners:
            variables.append(Variable(name, unknown, own, variables[-1].entries.stop if variables else 0, experiment))
    return variables
