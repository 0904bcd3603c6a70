"""Whether the Gaussian is near the posterior, by importance sampling with true solves.

What the data do not see still moves the readings in second order, so plain draws of the Gaussian would get hardly any
weight. Each draw is therefore mended first: the well-informed directions make up for what the rest does to the
readings. That is a shear, which keeps volumes, so the weights stay exact.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from thermo_fd.analysis.inversion.spread.draws import GaussianDraws
from thermo_fd.analysis.inversion.spread.laplace import Crew, Laplace
from thermo_fd.analysis.posterior.weights import effective_size
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model.case import Case
from thermo_fd.progress import counting, track
from thermo_fd.workbench import Values, Workbench, quantity_request

# In deviations. A mean or a deviation that is further off than this misleads.
MISLEADING = 0.15
# If the weighted draws are worth a smaller share of their number, they cannot even show how far off the Gaussian is.
LEAST_SHARE = 0.2
_FIRST_DRAWS = 32
_MOST_DRAWS = 1024
# Draws are added until a shift is known to this many deviations.
_WANTED_ERROR = 0.02
# Or until they are worth under this share of their number, which more of them would not change.
_HOPELESS_SHARE = 0.1
# In vertices × fields × steps, for all the draws. It is about half a minute.
_MOST_WORK = 1e8
# Enough vertices to stand for the whole of a field.
_WATCHED = 256
# A direction mends a draw if its eigenvalue is over this.
_WELL_INFORMED = 2.0


class Shift(NamedTuple):
    """From the Gaussian's means and deviations to the posterior's, with standard errors, all in deviations."""

    mean: np.ndarray
    mean_error: np.ndarray
    std: np.ndarray
    std_error: np.ndarray


class Check(NamedTuple):
    """`mends` has the weights of the modes that are taken from each draw. One that cannot be solved has no weight.

    `off` is how far each unknown's mean or deviation is off.
    """

    log_weights: np.ndarray
    mends: np.ndarray
    share: float
    off: dict[str, float]

    @property
    def holds(self) -> bool:
        return self.share >= LEAST_SHARE and max(self.off.values()) <= MISLEADING


def _seed(seed: int, draw: int) -> list[int]:
    return [seed, 1, draw]


def _difference(plain: np.ndarray, mended: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean less the plain one. Their draws come in pairs, so its error is far less than that of either."""
    after, before = weights @ mended, plain.mean(axis=0)
    influences = weights[:, None] * (mended - after) - (plain - before) / len(plain)
    return after - before, np.linalg.norm(influences, axis=0)


def shift_of(plain: np.ndarray, mended: np.ndarray, log_weights: np.ndarray) -> Shift:
    """The outputs are over (draw, output). One that only rounding moves has no shift."""
    spread, weights = plain.std(axis=0), special.softmax(log_weights)
    unit = np.where(spread > 1e-9 * np.abs(plain).max(axis=0), spread, np.inf)
    plain, mended = ((values - plain.mean(axis=0)) / unit for values in (plain, mended))
    mean, mean_error = _difference(plain, mended, weights)
    square, square_error = _difference(plain**2, (mended - mean) ** 2, weights)
    return Shift(mean=mean, mean_error=mean_error, std=np.sqrt(np.abs(1 + square)) - 1, std_error=square_error / 2)


def _off(plain: np.ndarray, mended: np.ndarray, log_weights: np.ndarray) -> float:
    """The root mean square over the outputs, less what chance adds to it."""
    if not np.isfinite(log_weights).any():
        return np.inf
    found = shift_of(plain, mended, log_weights)
    squares = np.mean(found.mean**2 - found.mean_error**2), np.mean(found.std**2 - found.std_error**2)
    return float(np.sqrt(max(0, *squares)))


def watched(laplace: Laplace, most: int) -> dict[str, np.ndarray]:
    """For each unknown, some entries of the search's vector."""
    rng = np.random.default_rng(0)
    return {v.name: v.entries.start + rng.permutation(v.size)[:most] for v in laplace.problem.unknowns.variables}


def _weighed(laplace: Laplace, task: tuple[Sequence[int], np.ndarray]) -> np.ndarray:
    """The logarithm of a draw's weight, its mend, and these entries of the draw before and after that."""
    (seed, entries), spectrum, count = task, laplace.curvature.spectrum, laplace.problem.count
    step, mend, log_weight = laplace.step(seed), np.zeros(laplace.curvature.rank), -np.inf
    informed, mended = spectrum.eigenvalues > _WELL_INFORMED, step.copy()
    # The draw's own weights of those modes, beyond their answer to the numbers. Each has the precision λ (1 + λ).
    own = step[count:] @ spectrum.duals / np.where(informed, spectrum.eigenvalues, np.inf)
    own += informed * (laplace.curvature.coupling @ step[:count])
    rest = step - np.pad(spectrum.modes @ own, (count, 0))
    with contextlib.suppress(ComputationError, InputError):  # the draw is then weighed as it is
        mend = informed * spectrum.left * (laplace.beyond_linear(rest) @ laplace.curvature.basis)
    mended[count:] -= spectrum.modes @ mend
    with contextlib.suppress(ComputationError, InputError):
        log_weight = spectrum.eigenvalues / spectrum.left @ (mend * (own - mend / 2)) - laplace.excess(mended)
    return np.concatenate([[log_weight], mend, step[entries], mended[entries]])


def _affordable(laplace: Laplace) -> int:
    cases = [experiment.case for experiment in laplace.problem.misfit.experiments]
    work = sum(len(c.mesh.points) * len(c.families.fields) * c.time.end / c.time.step for c in cases)
    return int(np.clip(_MOST_WORK / work, _FIRST_DRAWS, _MOST_DRAWS))


def check(case: Case, laplace: Laplace, crew: Crew) -> Check:
    entries, most, seed = watched(laplace, _WATCHED), _affordable(laplace), case.settings.estimate.seed
    which, rank = np.concatenate(list(entries.values())), laplace.curvature.rank
    found = np.zeros((0, 1 + rank + 2 * len(which)))
    with counting("Draws that check the Gaussian") as show:
        while len(found) + _FIRST_DRAWS <= most:
            tasks = [(_seed(seed, len(found) + k), which) for k in range(_FIRST_DRAWS)]
            found = np.vstack([found, crew(_weighed, tasks, ("check", seed, len(found)))])
            show(len(found))
            (log_weights,), mends, plain, mended = np.split(found.T, np.cumsum([1, rank, len(which)]))
            share = effective_size(log_weights) / len(found)
            # In each direction, the mean square of the mends in its deviations. It adds to the error of a shift.
            moved = (laplace.curvature.spectrum.eigenvalues / laplace.curvature.spectrum.left * mends.T**2).mean(axis=0)
            if share < _HOPELESS_SHARE or (1 / share - 1 + moved.max(initial=0)) / len(found) < _WANTED_ERROR**2:
                break
    ends = np.cumsum([len(own) for own in entries.values()])[:-1]
    parts = zip(entries, np.split(plain, ends), np.split(mended, ends), strict=True)
    off = {name: _off(before.T, after.T, log_weights) for name, before, after in parts}
    return Check(log_weights=log_weights, mends=mends.T, share=share, off=off)


def predictions_at(bench: Workbench, medians: Values, seed: int, mends: np.ndarray) -> np.ndarray:
    """The quantities over (plain or mended, draw of a check, quantity). Not a number where the solve fails."""
    case, names, draws = bench.case, list(bench.case.quantities), bench.case.settings.uq.joint
    assert isinstance(draws, GaussianDraws)
    requests, picks = quantity_request(names, list(map(case.time_of, names)))
    found = np.full((2, len(mends), len(names)), np.nan)
    for k in track(range(len(mends)), "Draws that check the Gaussian"):
        for row, mend in zip(found[:, k], (0.0, mends[k]), strict=True):
            with contextlib.suppress(ComputationError, InputError):
                values = {**medians, **draws.draw(_seed(seed, k), mend)}
                row[:] = bench.observe(values, requests).arrays[0].ravel()[picks]
    return found
