"""Weighted residuals of several experiments, and their Jacobian from the tape, in well-scaled variables."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse

from thermo_fd.analysis.estimation.averaging import averaging_rule
from thermo_fd.errors import ComputationError
from thermo_fd.model.case import Case
from thermo_fd.model.checks.health import Ailment
from thermo_fd.model.settings import Observations, Unknown
from thermo_fd.workbench import PointValues, Recording, Workbench

# Against the curvature penalty. It only keeps a linear trend from being free.
_SLOPE_PENALTY = 1.0


class Variable:
    """An unknown's entries in the optimiser's vector: one, or one per node of a field. Each starts at one.

    With a positive lower bound an entry is logarithmic, and otherwise it is in units of the start.
    """

    def __init__(self, name: str, unknown: Unknown, case: Case, first: int) -> None:
        self.name, self.unknown, self.start = name, unknown, case.parameters[name]
        self.entries = slice(first, first + math.prod(unknown.nodes or ()))
        self.size = self.entries.stop - first
        width = unknown.upper - unknown.lower
        self._unit = abs(self.start) or (width / 4 if math.isfinite(width) else 1.0)
        low, high = case.mesh.points.min(axis=0), case.mesh.points.max(axis=0)
        self.axes = [np.linspace(*span) for span in zip(low, high, unknown.nodes or (), strict=False)]

    def scaled(self, value: float) -> float:
        return 1 + (math.log(value / self.start) if self.unknown.lower > 0 else (value - self.start) / self._unit)

    def value(self, z: np.ndarray) -> np.ndarray:
        step = z[self.entries] - 1
        return self.start * np.exp(step) if self.unknown.lower > 0 else self.start + self._unit * step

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


def residuals(data: Observations, model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted residuals, and their derivatives by the model's values."""
    difference, slope = model - data.measured, np.ones(len(model))
    if data.log:
        # The logarithm of a smooth positive part, as a P1 solution can dip below zero ahead of a front.
        floor = 1e-3 * data.measured.min()
        difference = np.arcsinh(model / (2 * floor)) - np.arcsinh(data.measured / (2 * floor))
        slope = 1 / np.hypot(model, 2 * floor)
    counts = data.weights * ~(data.censored & (difference < 0))
    return counts * difference, counts * slope


class Experiment:
    """One case with the data that it should explain. With `stable_only`, an unstable solve counts as failed."""

    def __init__(
        self, bench: Workbench, data: Sequence[Observations], variables: Iterable[Variable], stable_only: bool = False
    ) -> None:
        self.bench, self.data, self._stable_only = bench, data, stable_only
        self.variables = [variable for variable in variables if variable.name in bench.case.parameters]
        self._shapes = {variable.name: variable.shapes(bench.case.mesh.points) for variable in self.variables}
        rules = [averaging_rule(bench.case, rows) for rows in data]
        self._requests = [
            (PointValues(rows.value, rule.points), rule.times) for rows, rule in zip(data, rules, strict=True)
        ]
        self._weights = sparse.block_diag([rule.weights for rule in rules], "csr")
        self._recording: Recording | None = None
        self.ailments: list[Ailment] = []

    def _spread(self, variable: Variable, entries: np.ndarray) -> Any:
        shapes = self._shapes[variable.name]
        return float(entries[0]) if shapes is None else shapes @ entries

    def values(self, z: np.ndarray) -> Mapping[str, Any]:
        return {variable.name: self._spread(variable, variable.value(z)) for variable in self.variables}

    def predict(self, z: np.ndarray, taped: bool = True) -> list[np.ndarray]:
        """The model's value for each row of each file."""
        self._recording = None
        if self.variables and taped:
            self._recording = self.bench.record(self.values(z), list(self._shapes), self._requests, self._weights)
            model, self.ailments = self._recording.values, self._recording.ailments
        else:
            observed, self.ailments = self.bench.observe(self.values(z), self._requests)
            model = self._weights @ np.concatenate(observed, axis=None)
        for ailment in (ailment for ailment in self.ailments if ailment.unstable and self._stable_only):
            raise ComputationError(ailment.message)
        if not np.isfinite(model).all():
            raise ComputationError("An observed value is undefined or infinite in the model.")
        return np.split(model, np.cumsum([len(rows.times) for rows in self.data])[:-1])

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Of the last prediction: by tangent sweeps, or by adjoint ones if there are fewer rows than unknowns."""
        result, recording = np.zeros((self._weights.shape[0], len(z))), self._recording
        if recording is None:
            return result
        if len(result) < sum(variable.size for variable in self.variables):
            for row, seed in zip(result, np.eye(len(result)), strict=True):
                gradient = recording.gradient(seed)
                for variable in self.variables:
                    shapes, part = self._shapes[variable.name], gradient[variable.name]
                    row[variable.entries] = (part if shapes is None else part @ shapes) * variable.slope(z)
        else:
            moves = [{v.name: self._spread(v, entries)} for v in self.variables for entries in np.diag(v.slope(z))]
            result[:, np.r_[tuple(variable.entries for variable in self.variables)]] = recording.jacobian(moves)
        return result


class Misfit:
    """Remembers its last point, since an optimiser asks for the Jacobian where it just asked for the residuals."""

    def __init__(self, experiments: Sequence[Experiment], variables: Sequence[Variable]) -> None:
        self.experiments, self.variables = experiments, variables
        self.data = [rows for experiment in experiments for rows in experiment.data]
        self.roughness = linalg.block_diag(*(variable.roughness() for variable in variables))
        self.bounds = tuple(
            np.concatenate([np.full(v.size, v.scaled(getattr(v.unknown, end))) for v in variables])
            for end in ("lower", "upper")
        )
        self._point: np.ndarray | None = None
        self._jacobian: np.ndarray | None = None
        self.solves = 0

    def residuals(self, z: np.ndarray) -> np.ndarray:
        if self._point is None or not np.array_equal(z, self._point):
            self._point = self._jacobian = None
            self.solves += 1
            self.predictions = [model for e in self.experiments for model in e.predict(z)]
            pairs = [residuals(*pair) for pair in zip(self.data, self.predictions, strict=True)]
            self._residuals, self._slopes = (np.concatenate(part) for part in zip(*pairs, strict=True))
            self._point = z.copy()
        return self._residuals

    def untaped_residuals(self, z: np.ndarray) -> np.ndarray:
        """Cheaper, where no Jacobian will be wanted."""
        self._point = None
        predictions = [model for e in self.experiments for model in e.predict(z, taped=False)]
        return np.concatenate([residuals(*pair)[0] for pair in zip(self.data, predictions, strict=True)])

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        self.residuals(z)
        if self._jacobian is None:
            self._jacobian = self._slopes[:, None] * np.vstack([e.jacobian(z) for e in self.experiments])
        return self._jacobian
