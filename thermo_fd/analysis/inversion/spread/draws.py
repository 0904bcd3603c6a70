"""Joint draws of fitted fields and numbers. A field is a function of points, so it serves on any mesh."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from thermo_fd.analysis.fields.gaussian import FieldDraw
from thermo_fd.analysis.inversion.priors import Priors, interpolation
from thermo_fd.analysis.inversion.spectrum import Spectrum

# Past this many pairs of a point and a vertex, kriging is slow, and the cells are small enough to interpolate.
_MOST_PAIRS = 3e8
_PAIRS_AT_ONCE = 2**22
# As a share of the domain, the distance under which a point is a vertex.
_SAME_PLACE = 1e-9


class Numbers(NamedTuple):
    """`best` has the most probable values. `values` has a row for each stored draw."""

    names: list[str]
    best: np.ndarray
    values: np.ndarray

    def row(self, seed: Sequence[int]) -> int:
        return int(np.random.default_rng([*seed, 0]).integers(len(self.values)))

    def named(self, values: np.ndarray) -> dict[str, Any]:
        return dict(zip(self.names, values.tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class GaussianDraws:
    """Of the Gaussian about the most probable `deviation`, which is the prior's covariance times `dual`.

    `answers` has, for each row of the numbers, the weights of the modes by which the fields make up for that row.
    """

    priors: Priors
    numbers: Numbers
    deviation: np.ndarray
    dual: np.ndarray
    spectrum: Spectrum
    answers: np.ndarray
    fingerprint: str = ""
    effective: float | None = None
    _extended: dict[tuple[str, int], np.ndarray] = field(default_factory=dict, repr=False)

    def _extension(self, name: str, points: np.ndarray) -> np.ndarray:
        """The deviation and the modes at any points. Between the vertices, the prior says what they are."""
        mesh, pairs = self.priors.mesh, ((self.deviation, self.spectrum.modes), (self.dual, self.spectrum.duals))
        known, duals = (np.column_stack([self.priors.split(array)[name] for array in pair]) for pair in pairs)
        distances, nearest = KDTree(mesh.points).query(points)
        found, new = known[nearest], np.flatnonzero(distances > _SAME_PLACE * np.ptp(mesh.points, axis=0).min())
        if len(new) * len(mesh.points) > _MOST_PAIRS:
            found[new] = interpolation(mesh, points[new]) @ known
            new = new[distances[new] > mesh.h]
        for part in np.array_split(new, 1 + len(new) * len(mesh.points) // _PAIRS_AT_ONCE):
            found[part] = self.priors.fields[name].covariance(points[part], mesh.points) @ duals
        return found

    def shift_at(self, name: str, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if (key := (name, hash(points.tobytes()))) not in self._extended:
            self._extended[key] = self._extension(name, points)
        return self._extended[key] @ np.append(1, -weights)

    def parts(self, seed: Sequence[int]) -> tuple[int, dict[str, FieldDraw], np.ndarray, np.ndarray]:
        """The row of the numbers, the prior's draws, their values at the vertices, and the modes' weights to remove."""
        row, draws = self.numbers.row(seed), self.priors.draws(seed)
        at_vertices = self.priors.at_vertices(draws)
        return row, draws, at_vertices, self.spectrum.to_remove(at_vertices) + self.answers[row]

    def centre(self) -> dict[str, Any]:
        none = np.zeros(len(self.spectrum.eigenvalues))
        fields = {
            name: _GaussianOutcome(source=self, name=name, draw=None, weights=none) for name in self.priors.fields
        }
        return self.numbers.named(self.numbers.best) | fields

    def draw(self, seed: Sequence[int], mend: np.ndarray | float = 0.0) -> dict[str, Any]:
        """`mend` has further weights of the modes to remove."""
        row, draws, _, weights = self.parts(seed)
        weights = weights + mend
        fields = {n: _GaussianOutcome(source=self, name=n, draw=draw, weights=weights) for n, draw in draws.items()}
        return self.numbers.named(self.numbers.values[row]) | fields


@dataclass(frozen=True, eq=False)
class _GaussianOutcome:
    source: GaussianDraws
    name: str
    draw: FieldDraw | None
    weights: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        deviation = self.source.shift_at(self.name, points, self.weights)
        deviation += 0 if self.draw is None else self.draw.deviation(points)
        return self.source.priors.fields[self.name].value(deviation)


@dataclass(frozen=True, eq=False)
class ChainDraws:
    """Of a sampled posterior, which is worth `effective` independent draws. Each is linear between the vertices.

    `deviations` is over (draw, vertex) for each field, with the same rows as the numbers.
    """

    priors: Priors
    numbers: Numbers
    deviations: Mapping[str, np.ndarray]
    fingerprint: str
    effective: float | None
    _matrices: dict[int, Any] = field(default_factory=dict, repr=False)

    def value_at(self, name: str, points: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        if (key := hash(points.tobytes())) not in self._matrices:
            self._matrices[key] = interpolation(self.priors.mesh, points)
        return self.priors.fields[name].value(self._matrices[key] @ deviation)

    def centre(self) -> dict[str, Any]:
        fields = {n: _ChainOutcome(self, n, all_.mean(axis=0, dtype=float)) for n, all_ in self.deviations.items()}
        return self.numbers.named(np.median(self.numbers.values, axis=0)) | fields

    def draw(self, seed: Sequence[int]) -> dict[str, Any]:
        row = self.numbers.row(seed)
        fields = {name: _ChainOutcome(self, name, all_[row]) for name, all_ in self.deviations.items()}
        return self.numbers.named(self.numbers.values[row]) | fields


@dataclass(frozen=True, eq=False)
class _ChainOutcome:
    source: ChainDraws
    name: str
    deviation: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.source.value_at(self.name, points, self.deviation)
