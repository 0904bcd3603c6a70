"""A mixture of normal distributions, which shapes the moves of the particles."""

from __future__ import annotations

import numpy as np

from thermo_fd.analysis.posterior.weights import log_sum, picked

_MOST_COMPONENTS = 20
# A component needs this many points for each dimension, plus one, to have a shape.
_POINTS_PER_DIMENSION = 5
_ITERATIONS = 10
# The share of the moves that go anywhere in the mixture. The others stay in their component.
_LEAPS = 0.6
# The shortest of those other moves, as a share of the component's size.
_SHORTEST = 0.1


def root_of(covariances: np.ndarray) -> np.ndarray:
    sizes = np.diagonal(covariances, axis1=-2, axis2=-1)
    return np.linalg.cholesky(covariances + (1e-11 * sizes[..., None] + 1e-28) * np.eye(sizes.shape[-1]))


class Mixture:
    """`roots` are the Cholesky factors of the components' covariances."""

    def __init__(self, shares: np.ndarray, means: np.ndarray, roots: np.ndarray) -> None:
        self.shares, self.means, self.roots = shares / shares.sum(), means, roots
        inverses, dimension = np.linalg.inv(roots), means.shape[1]
        affine = np.concatenate([inverses, -inverses @ means[..., None]], axis=2)
        self._whitening = affine.transpose(1, 0, 2).reshape(-1, dimension + 1)
        volumes = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1) + dimension / 2 * np.log(2 * np.pi)
        self._heights = np.log(self.shares) - volumes

    def terms(self, points: np.ndarray) -> np.ndarray:
        """The logarithm of each component's part in the density, over (point, component)."""
        white = self._whitening @ np.vstack([points.T, np.ones(len(points))])
        white = white.reshape(points.shape[1], len(self.shares), len(points))
        return (self._heights[:, None] - np.einsum("dkp,dkp->kp", white, white) / 2).T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return log_sum(self.terms(points))

    def _scatter(self, which: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.einsum("pij,pj->pi", self.roots[which], rng.standard_normal((len(which), self.means.shape[1])))

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        which = rng.choice(len(self.shares), count, p=self.shares)
        return self.means[which] + self._scatter(which, rng)

    def moved(self, points: np.ndarray, terms: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Trial points, by moves that are reversible for the mixture: a fresh draw, or a Crank–Nicolson step."""
        leaps = rng.random(len(points)) < _LEAPS
        which = np.where(leaps, rng.choice(len(self.shares), len(points), p=self.shares), picked(terms, rng))
        steps, centres = np.where(leaps, 1, _SHORTEST ** rng.random(len(points)))[:, None], self.means[which]
        return centres + np.sqrt(1 - steps**2) * (points - centres) + steps * self._scatter(which, rng)

    def mixed_with(self, other: Mixture, share: float) -> Mixture:
        shares = np.concatenate([(1 - share) * self.shares, share * other.shares])
        return Mixture(shares, np.concatenate([self.means, other.means]), np.concatenate([self.roots, other.roots]))

    @classmethod
    def fitted(cls, points: np.ndarray, rng: np.random.Generator) -> Mixture:
        """By expectation and maximisation, from clusters around random points."""
        (size, dimension), centre = points.shape, points.mean(axis=0)
        offsets, variances = points - centre, points.var(axis=0) + 1e-28
        products = (offsets[:, :, None] * offsets[:, None]).reshape(size, -1)
        count = int(np.clip(size / (_POINTS_PER_DIMENSION * (dimension + 1)), 1, _MOST_COMPONENTS))
        roots = np.tile(np.diag(np.sqrt(variances)) / 10, (count, 1, 1))
        mixture = cls(np.ones(count), offsets[rng.choice(size, count, replace=False)], roots)
        for _ in range(_ITERATIONS):
            terms = mixture.terms(offsets)
            owned = np.exp(np.maximum(terms - log_sum(terms)[:, None], -100)).T
            owned = owned[owned.sum(axis=1) >= min(dimension + 2, owned.sum(axis=1).max())]
            counts = owned.sum(axis=1, keepdims=True)
            means = owned @ offsets / counts
            covariances = (owned @ products / counts).reshape(-1, dimension, dimension)
            covariances += 1e-8 * np.diag(variances) - means[:, :, None] * means[:, None]
            # A few points understate the spread of the ones that are yet to come.
            mixture = cls(counts[:, 0], means, root_of(covariances * (1 + 2 * (dimension + 1) / counts[..., None])))
        return cls(mixture.shares, mixture.means + centre, mixture.roots)
