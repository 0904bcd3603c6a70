"""A polynomial chaos expansion, and the statistics that follow from its coefficients."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from thermo_fd.analysis.chaos.polynomials import Basis, total_degree_terms

# A deviation below this share of the mean is solver noise.
_CONSTANT = 1e-9


@dataclass(frozen=True, eq=False)
class Design:
    """Values of the germs, one row per sample, and the probability that each sample stands for."""

    points: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: slice | np.ndarray) -> Design:
        return Design(self.points[rows], self.weights[rows])

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=0, weights=self.weights)

    def rms(self, values: np.ndarray) -> float:
        """Over the samples, and over the columns if there are several."""
        return math.sqrt(np.mean(self.mean(values**2)))

    def std(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(self.mean((values - self.mean(values)) ** 2))


@dataclass(frozen=True, eq=False)
class Polynomial:
    """`coefficients` has one row per term, the constant first, and may have a column per output."""

    basis: Basis
    terms: np.ndarray
    coefficients: np.ndarray

    def _matrices(self, points: np.ndarray) -> Iterator[np.ndarray]:
        for chunk in np.array_split(self.basis.variables_at(points), 1 + len(points) * len(self.terms) // 500_000):
            yield self.basis.in_variables(self.terms, chunk)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([matrix @ self.coefficients for matrix in self._matrices(points)])

    def reach(self, points: np.ndarray) -> np.ndarray:
        """The most that a polynomial with these terms and an RMS of one can be, at each point."""
        return np.concatenate([np.linalg.norm(matrix, axis=1) for matrix in self._matrices(points)])

    def in_plain_basis(self) -> Polynomial:
        """The same function, in a basis that the germs alone define."""
        terms, combination = self.basis.in_inner_terms(self.terms)
        return Polynomial(self.basis.inner, terms, combination @ self.coefficients)


@dataclass(frozen=True, eq=False)
class Expansion(Polynomial):
    """A polynomial that was fitted to samples.

    `misses` has each sample's value less that of a fit which did not use it, and `unseen_error` is their RMS.
    `sampled_std` and `sampled_range` are the samples' own, so that a fit which swings where there are no samples
    cannot vouch for itself.
    """

    method: str
    misses: np.ndarray
    unseen_error: float
    sampled_std: float
    sampled_range: float

    @classmethod
    def fitted_to(
        cls,
        design: Design,
        values: np.ndarray,
        *,
        basis: Basis,
        terms: np.ndarray,
        coefficients: np.ndarray,
        method: str,
        misses: np.ndarray,
    ) -> Expansion:
        return cls(
            basis=basis,
            terms=terms,
            coefficients=coefficients,
            method=method,
            misses=misses,
            unseen_error=design.rms(misses),
            sampled_std=design.rms(values - design.mean(values)),
            sampled_range=math.sqrt(np.mean(np.ptp(values, axis=0) ** 2)),
        )

    @property
    def mean(self) -> np.ndarray:
        return self.coefficients[0]

    @cached_property
    def std(self) -> np.ndarray:
        return np.sqrt((self.coefficients[1:] ** 2).sum(axis=0))

    @cached_property
    def _overall_std(self) -> float:
        return math.sqrt(np.mean(self.std**2))

    @property
    def order(self) -> int:
        return int(self.terms.sum(axis=1).max())

    @property
    def error(self) -> float:
        """The RMS error. A deviation beyond the whole range of the samples counts as error too."""
        return self.unseen_error + max(0.0, self._overall_std - self.sampled_range)

    @property
    def is_constant(self) -> bool:
        return bool(np.max(self.std) + self.error <= _CONSTANT * np.abs(self.mean).max())

    @property
    def validation_error(self) -> float:
        """The RMS error as a share of the standard deviation: the fit's or the samples', whichever is less."""
        return 0.0 if self.is_constant else self.error / max(min(self._overall_std, self.sampled_std), self.error)

    def sobol(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """First-order and total indices, as sums of squared coefficients.

        `groups` marks each input's germs in a column.
        """
        shares, present = self.coefficients[1:] ** 2 / self.std**2, self.terms[1:] @ groups > 0
        return shares @ (present & (present.sum(axis=1, keepdims=True) == 1)), shares @ present


def project(basis: Basis, order: int, design: Design, nodes: int, values: np.ndarray) -> Expansion:
    """Gauss quadrature on the design's first `nodes` samples. The others validate it, and stand for its misses."""
    terms, rule, others = total_degree_terms(basis.dimension, order), design[:nodes], design[nodes:]
    coefficients = (basis.matrix(terms, rule.points).T * rule.weights) @ (values[:nodes] - values[0])
    coefficients[0] += values[0]
    misses = values[nodes:] - basis.matrix(terms, others.points) @ coefficients
    typical = np.broadcast_to(np.sqrt(others.mean(misses**2)), values[:nodes].shape)
    fit = Expansion.fitted_to(
        rule,
        values[:nodes],
        basis=basis,
        terms=terms,
        coefficients=coefficients,
        method="quadrature",
        misses=typical,
    )
    return replace(fit, misses=np.concatenate([typical, misses]))
