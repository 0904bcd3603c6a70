"""The distribution that trial points are drawn from: a mixture of Student's t, fitted to weighted points."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from scipy.stats import qmc

# Heavy tails keep the importance weights bounded.
_FREEDOM = 5.0
_MOST_COMPONENTS, _ITERATIONS = 10, 40


def _distances(points: np.ndarray, means: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Squared, over (component, point), and the logarithm of each component's volume."""
    pairs = zip(means, roots, strict=True)
    squares = [(linalg.solve_triangular(root, (points - mean).T, lower=True) ** 2).sum(axis=0) for mean, root in pairs]
    return np.array(squares), np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1, keepdims=True)


def root_of(covariances: np.ndarray) -> np.ndarray:
    sizes = np.diagonal(covariances, axis1=-2, axis2=-1)
    return np.linalg.cholesky(covariances + (1e-11 * sizes[..., None] + 1e-24) * np.eye(sizes.shape[-1]))


@dataclass(frozen=True, eq=False)
class Mixture:
    """`roots` are the Cholesky factors of the components' scale matrices."""

    shares: np.ndarray
    means: np.ndarray
    roots: np.ndarray

    def log_density(self, points: np.ndarray) -> np.ndarray:
        (squares, volumes), dimension = _distances(points, self.means, self.roots), points.shape[1]
        power = (_FREEDOM + dimension) / 2
        constant = special.gammaln(power) - special.gammaln(_FREEDOM / 2) - dimension / 2 * np.log(_FREEDOM * np.pi)
        return constant + special.logsumexp(
            np.log(self.shares)[:, None] - volumes - power * np.log1p(squares / _FREEDOM), axis=0
        )

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """From a scrambled Sobol sequence, which covers the mixture more evenly than chance would."""
        with warnings.catch_warnings(action="ignore"):  # about counts that are not powers of two
            uniform = np.clip(qmc.Sobol(self.means.shape[1] + 2, rng=rng).random(count), 1e-9, 1 - 1e-9)
        which = np.minimum(np.cumsum(self.shares).searchsorted(uniform[:, 0]), len(self.shares) - 1)
        stretch = np.sqrt(_FREEDOM / special.chdtri(_FREEDOM, uniform[:, -1:]))
        return self.means[which] + stretch * np.einsum("pij,pj->pi", self.roots[which], special.ndtri(uniform[:, 1:-1]))

    def mixed_with(self, other: Mixture, share: float) -> Mixture:
        shares = np.concatenate([(1 - share) * self.shares, share * other.shares])
        return Mixture(shares, np.concatenate([self.means, other.means]), np.concatenate([self.roots, other.roots]))

    @classmethod
    def fitted(cls, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Mixture:
        """By expectation and maximisation, with as many components as the effective number of points can carry."""
        points, weights = points[weights > 1e-9 * weights.max()], weights[weights > 1e-9 * weights.max()]
        weights, dimension = weights / weights.sum(), points.shape[1]
        effective = 1 / (weights @ weights)
        count = int(np.clip(effective / (8 * (dimension + 1)), 1, _MOST_COMPONENTS))
        offsets = points - weights @ points
        whole = (offsets.T * weights) @ offsets
        means = points[rng.choice(len(points), count, replace=False, p=weights)]
        shares, covariances = np.full(count, 1 / count), np.tile(whole / count, (count, 1, 1))
        for _ in range(_ITERATIONS):
            squares, volumes = _distances(points, means, root_of(covariances))
            owned = weights * special.softmax(np.log(shares)[:, None] - volumes - squares / 2, axis=0) + 1e-300
            shares = owned.sum(axis=1)
            means = owned @ points / shares[:, None]
            scatter = np.array(
                [((points - mean).T * own) @ (points - mean) for mean, own in zip(means, owned, strict=True)]
            )
            # Each borrows a few points' worth of the pooled shape, so that none collapses onto one heavy point.
            borrowed = (dimension + 1) / effective
            covariances = (scatter + borrowed * scatter.sum(axis=0)) / (shares + borrowed)[:, None, None]
        shares = 0.9 * shares + 0.1 / count
        return cls(shares / shares.sum(), means, root_of(covariances))
