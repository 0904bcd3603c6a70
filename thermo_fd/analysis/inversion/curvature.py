"""The Gauss–Newton Hessian in low rank, found from the side of the data, where its size owes nothing to the mesh."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import splu

from thermo_fd.analysis.estimation.noise import Noise
from thermo_fd.analysis.inversion.problem import Point, Problem
from thermo_fd.analysis.inversion.spectrum import Spectrum

# With so few rows, one adjoint solve for each is cheaper than looking for the directions that matter.
_FEW_ROWS = 48
# One tangent sweep carries this many directions.
_BLOCK = 8
# A number with a flat prior is held by a Gaussian this many times as wide as its bounds, so that it has a variance.
_LOOSE_HOLD = 10.0
# In the scaled variables, the width that stands in where there is no bound.
_WIDEST = 1e5
# Under this share of the greatest, what is left of a direction is rounding.
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Curvature:
    """The whitened residuals change by `by_numbers` @ dz + `basis` @ `spectrum.duals`.T @ dm, under this `noise`.

    `basis` is orthonormal. `missed` estimates the greatest eigenvalue that it leaves out.
    """

    problem: Problem
    noise: list[Noise]
    by_numbers: np.ndarray
    basis: np.ndarray
    spectrum: Spectrum
    missed: float = np.inf

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @cached_property
    def hold(self) -> np.ndarray:
        """The numbers' precisions before the data."""
        unknowns = self.problem.unknowns
        return unknowns.precision + (_LOOSE_HOLD * np.minimum(unknowns.upper - unknowns.lower, _WIDEST)) ** -2

    @cached_property
    def coupling(self) -> np.ndarray:
        """The fields answer a change dz of the numbers by −modes @ coupling @ dz."""
        return self.spectrum.left[:, None] * (self.basis.T @ self.by_numbers)

    def root(self, free: np.ndarray) -> np.ndarray:
        """R with R @ R.T the covariance of the `free` numbers, when the fields are unknown too."""
        within = self.basis.T @ self.by_numbers
        parts = self.by_numbers - self.basis @ within, np.sqrt(self.spectrum.left)[:, None] * within
        triangle = np.linalg.qr(np.vstack([*parts, np.diag(np.sqrt(self.hold))])[:, free], mode="r")
        root = np.zeros((len(free), len(triangle)))
        root[free] = np.linalg.inv(triangle)
        return root

    def solve(self, gradient: np.ndarray, root: np.ndarray) -> Point:
        """The inverse Hessian times a gradient."""
        numbers, fields = np.split(gradient, [self.problem.count])
        seen = fields @ self.spectrum.modes
        step = root @ (root.T @ (numbers - seen @ self.coupling))
        dual = fields - self.spectrum.duals @ (self.spectrum.left * seen + self.coupling @ step)
        return Point(np.concatenate([step, self.problem.priors.times(dual)]), dual)

    def times(self, step: np.ndarray) -> np.ndarray:
        """The change of the residuals."""
        numbers, fields = np.split(step, [self.problem.count])
        return self.by_numbers @ numbers + self.basis @ (fields @ self.spectrum.duals)

    def moved_by(self, steps: np.ndarray) -> np.ndarray:
        """The change of the residuals for each column of steps of the numbers, once the fields have answered."""
        return (self.by_numbers - self.basis * self.spectrum.eigenvalues @ self.coupling) @ steps

    def with_basis(self, basis: np.ndarray, duals: np.ndarray, modes: np.ndarray) -> Curvature:
        """Turned so that the directions are eigenvectors, with the greatest eigenvalue first."""
        eigenvalues, turn = (part[..., ::-1] for part in np.linalg.eigh(duals.T @ modes))
        spectrum = Spectrum(duals @ turn, modes @ turn, np.maximum(eigenvalues, 0))
        return replace(self, basis=basis @ turn, spectrum=spectrum)

    def unwhitened(self, array: np.ndarray) -> np.ndarray:
        return splu(self.problem.whitening(self.noise)).solve(array) if array.size else array

    def under(self, noise: list[Noise]) -> Curvature:
        """For another noise, with no solve."""
        whitening = self.problem.whitening(noise)
        basis, triangle = np.linalg.qr(whitening @ self.unwhitened(self.basis))
        changed = replace(self, noise=noise, by_numbers=whitening @ self.unwhitened(self.by_numbers), missed=np.inf)
        return changed.with_basis(basis, self.spectrum.duals @ triangle.T, self.spectrum.modes @ triangle.T)


class Survey:
    """Measures the curvature at one point, until it misses no eigenvalue over `negligible` or has the `most` rank."""

    def __init__(self, problem: Problem, z: np.ndarray, negligible: float, most: int, seed: list[int]) -> None:
        self._problem, self._z, self._negligible, self._seed = problem, z, negligible, seed
        self._most = min(most, problem.rows)

    def _duals(self, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        duals = self._problem.transposed(self._z, basis)[self._problem.count :]
        return duals, self._problem.priors.times(duals)

    def change_since(self, earlier: Curvature) -> float:
        """By what share the informed directions differ here, from one adjoint solve for a random mix of them."""
        spectrum = earlier.spectrum
        mix = np.random.default_rng(self._seed).choice([-1.0, 1.0], earlier.rank) * np.sqrt(spectrum.left)
        dual, mode = (part[:, 0] for part in self._duals(earlier.basis @ mix[:, None]))
        gap = (dual - spectrum.duals @ mix) @ (mode - spectrum.modes @ mix)
        return float(np.sqrt(abs(gap) / max(spectrum.learnt, 1.0)))

    def _widened(self, known: Curvature, changes: np.ndarray) -> Curvature:
        """With what is new in these changes of the residuals. `missed` becomes the most that this was worth."""
        size = np.linalg.norm(changes)
        for _ in range(2):  # once leaves rounding
            changes = changes - known.basis @ (known.basis.T @ changes)
        basis, singular, _ = np.linalg.svd(changes, full_matrices=False)
        basis = basis[:, singular > _ROUNDING * size][:, : self._most - known.rank]
        (duals, modes), spectrum = self._duals(basis), known.spectrum
        seen = duals.T @ spectrum.modes
        worth = np.linalg.eigvalsh(duals.T @ modes - seen * spectrum.left @ seen.T).max(initial=0)
        joined = map(np.hstack, ([known.basis, basis], [spectrum.duals, duals], [spectrum.modes, modes]))
        return replace(known, missed=float(worth)).with_basis(*joined)

    def _probes(self, known: Curvature, block: int) -> np.ndarray:
        """What draws of the posterior so far do to the residuals, beyond the basis."""
        priors = self._problem.priors
        draws = [
            known.spectrum.narrowed(priors.at_vertices(priors.draws([*self._seed, block, k]))) for k in range(_BLOCK)
        ]
        changes = self._problem.times(self._z, np.pad(np.transpose(draws), ((self._problem.count, 0), (0, 0))))
        return changes - known.basis @ (known.basis.T @ changes)

    def _completed(self, known: Curvature) -> Curvature:
        blocks = itertools.count()
        while known.rank < self._problem.rows:
            changes = self._probes(known, next(blocks))
            all_missed = float(np.sum(changes**2)) / _BLOCK
            if all_missed < self._negligible or known.rank >= self._most:
                return replace(known, missed=min(all_missed, known.missed))
            if (known := self._widened(known, changes)).missed < self._negligible:
                return known
        return replace(known, missed=0.0)

    def measured(self, earlier: Curvature | None, is_current: bool = False) -> Curvature:
        """An `earlier` curvature says where to look. If it `is_current`, it is only completed."""
        problem = self._problem
        by_numbers = problem.times(self._z, np.eye(len(self._z), problem.count))
        if earlier is not None and is_current:
            known = replace(earlier, problem=problem, by_numbers=by_numbers)
        else:
            basis = np.zeros((problem.rows, 0))
            if problem.rows <= min(_FEW_ROWS, self._most):
                basis = np.eye(problem.rows)
            elif earlier is not None:
                basis = earlier.basis[:, earlier.spectrum.eigenvalues > self._negligible / _BLOCK]
            spectrum = Spectrum(*self._duals(basis), np.zeros(0))
            known = Curvature(
                problem=problem, noise=problem.misfit.noise, by_numbers=by_numbers, basis=basis, spectrum=spectrum
            ).with_basis(basis, spectrum.duals, spectrum.modes)
        if problem.count and known.rank < self._most:  # how far the fields can mimic a number must not be cut short
            sizes = np.maximum(np.linalg.norm(by_numbers, axis=0), 1e-300)
            known = replace(self._widened(known, by_numbers / sizes), missed=np.inf)
        return self._completed(known)
