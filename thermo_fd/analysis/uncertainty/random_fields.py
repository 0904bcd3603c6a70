"""Random coefficient fields, by a Karhunen–Loève expansion: modes in space, with standard normal weights."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from thermo_fd.analysis.fields.correlations import CORRELATIONS
from thermo_fd.model.case import Case
from thermo_fd.model.settings.uq import Distribution

# The modes are found on a grid over the mesh's bounding box, so that they are the same on every mesh of a domain.
_NODES_PER_AXIS = {1: 400, 2: 32, 3: 10}
# By default, modes are added until they hold this share of the variance.
_VARIANCE_KEPT = 0.995
# Each mode is one more input of the surrogates.
_MOST_TERMS = 20
# Modes cannot serve if they leave out more than this share of the variance, or this much of a logarithm's.
_MOST_LEFT_OUT = 0.01


class RandomField:
    """The field, or its logarithm, is centre + spread × Σ weight × mode. That has the share `kept` of its variance."""

    def __init__(self, distribution: Distribution, points: np.ndarray) -> None:
        assert distribution.covariance is not None
        self._covariance, given = distribution.covariance, distribution.arguments
        self._logarithmic = distribution.kind == "lognormal"
        self._centre = float(np.log(given["median"])) if self._logarithmic else given["mean"]
        self._spread = given["sigma" if self._logarithmic else "std"]
        count = _NODES_PER_AXIS[points.shape[1]]
        axes = [
            low + (high - low) * (np.arange(count) + 0.5) / count
            for low, high in zip(points.min(axis=0), points.max(axis=0), strict=True)
        ]
        self._nodes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
        variances, vectors = (part[..., ::-1] for part in np.linalg.eigh(self._correlation(self._nodes)))
        shares = np.cumsum(variances) / len(variances)
        wanted = self._covariance.terms or min(_MOST_TERMS, int(shares.searchsorted(_VARIANCE_KEPT)) + 1)
        self.terms = min(wanted, int(np.sum(variances > 1e-10 * variances[0])))
        vectors = vectors[:, : self.terms] * np.sign(vectors[0, : self.terms] + 1e-12)
        self.kept, self._to_modes = float(shares[self.terms - 1]), vectors / np.sqrt(variances[: self.terms])
        self._modes: dict[int, np.ndarray] = {}

    @property
    def is_rough(self) -> bool:
        """Whether the default modes would bias the answer. A case that states its `terms` means those."""
        weight = max(1, self._spread**2) if self._logarithmic else 1
        return self._covariance.terms is None and weight * (1 - self.kept) > _MOST_LEFT_OUT

    def _correlation(self, points: np.ndarray) -> np.ndarray:
        lengths = np.broadcast_to(self._covariance.lengths, points.shape[1])
        squares = sum(
            (np.subtract.outer(a, b) / length) ** 2
            for a, b, length in zip(points.T, self._nodes.T, lengths, strict=True)
        )
        return CORRELATIONS[self._covariance.kind].at(np.sqrt(squares))

    def modes(self, points: np.ndarray) -> np.ndarray:
        """Over (point, mode), by Nyström's formula."""
        key = hash(points.tobytes())
        if key not in self._modes:
            pieces = np.array_split(points, 1 + len(points) // 5000)
            self._modes[key] = np.concatenate([self._correlation(piece) @ self._to_modes for piece in pieces])
        return self._modes[key]

    def at(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A lognormal field is scaled so that it keeps the mean that the modes left out would have given it."""
        modes = self.modes(points)
        value = self._centre + self._spread * (modes @ weights)
        return np.exp(value + self._spread**2 * (1 - (modes**2).sum(axis=1)) / 2) if self._logarithmic else value

    def slopes(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The derivative by each weight, over (point, mode)."""
        return self._spread * self.modes(points) * (self.at(points, weights)[:, None] if self._logarithmic else 1)


@dataclass(frozen=True, eq=False)
class Realisation:
    """One outcome of a random field, as a function of points. The solver takes such a function as a value."""

    field: RandomField
    weights: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.field.at(points, self.weights)


class RandomFields:
    """A sample lists a field's weights as numbers, named A1[1], A1[2] and so on."""

    def __init__(self, case: Case) -> None:
        uncertain = case.settings.uq.uncertain
        self.by_name = {name: RandomField(d, case.mesh.points) for name, d in uncertain.items() if d.covariance}

    def columns(self, name: str) -> list[str]:
        return [f"{name}[{k + 1}]" for k in range(self.by_name[name].terms)] if name in self.by_name else [name]

    def realised(self, numbers: Mapping[str, float]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for column, number in numbers.items():
            name = column.partition("[")[0]
            if name not in values:
                weights = np.array([numbers[c] for c in self.columns(name)]) if name != column else None
                values[name] = number if weights is None else Realisation(self.by_name[name], weights)
        return values
