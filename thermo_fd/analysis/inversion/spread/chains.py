"""Draws of the true posterior, by Hamiltonian Monte Carlo that follows the Gaussian exactly.

Only the excess over the Gaussian needs short steps, so their length owes nothing to the mesh.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from thermo_fd.analysis.inversion.spread.check import watched
from thermo_fd.analysis.inversion.spread.laplace import Crew, Laplace
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model.settings.estimate import EstimateSettings
from thermo_fd.progress import counting

CHAINS = 4
# Each chain takes this many paths in a round.
_PATHS = 12
# In the first rounds the length of the steps is tuned, and the draws are dropped.
_TUNING_ROUNDS = 4
# The tuning aims at accepting this share of the paths.
_ACCEPTED = 0.8
# A quarter turn makes a draw of the Gaussian independent of the last. Paths vary, so that none can resonate.
_TURNS = (0.9, 2.1)
# With shorter steps, a path is cut short.
_MOST_STEPS = 48
# A path whose energy has risen by this much has gone astray.
_ASTRAY = 1000.0
# With more paths astray than this share, the chains may shun a part of the posterior.
_MOST_ASTRAY = 0.05
# The greatest ratio of the spread of all the draws to that within half a chain.
_MOST_DISAGREEMENT = 1.05
# The vertices of each field, and the informed directions, at which the chains are judged.
_WATCHED = 12
# More draws than this are thinned out before they are stored.
_MOST_KEPT = 2000


class Chains(NamedTuple):
    """`steps` has a row for each draw, from the most probable point. A solve here is one with its adjoint."""

    steps: np.ndarray
    effective: float
    disagreement: float
    astray: float
    solves: int
    converged: bool


class _Task(NamedTuple):
    start: np.ndarray
    length: float
    seed: list[int]
    tuning: float


class _State(NamedTuple):
    step: np.ndarray
    excess: float
    gradient: np.ndarray
    push: np.ndarray


class _Chain:
    def __init__(self, laplace: Laplace) -> None:
        self._laplace, self.solves = laplace, 0

    def state(self, step: np.ndarray) -> _State:
        laplace = self._laplace
        self.solves += 1
        excess, gradient = laplace.excess(step, taped=True), laplace.excess_gradient(step)
        return _State(
            step=step, excess=excess, gradient=gradient, push=laplace.curvature.solve(gradient, laplace.root).z
        )

    def _is_allowed(self, step: np.ndarray) -> bool:
        unknowns = self._laplace.problem.unknowns
        numbers = (self._laplace.fit.point.z + step)[: unknowns.count]
        return bool(((unknowns.lower <= numbers) & (numbers <= unknowns.upper)).all())

    def path(self, start: _State, speed: np.ndarray, length: float, count: int) -> tuple[_State, float]:
        """Its end, and the rise in energy. The turns keep the Gaussian's own, so only the kicks are summed."""
        state, kinetic, half = start, 0.0, length / 2
        for _ in range(count):
            kinetic += half * state.gradient @ (half * state.push / 2 - speed)
            speed = speed - half * state.push
            if self._is_allowed(step := math.cos(length) * state.step + math.sin(length) * speed):
                speed = math.cos(length) * speed - math.sin(length) * state.step
                try:
                    state = self.state(step)
                except (ComputationError, InputError):
                    return start, math.inf
            else:
                speed = -speed
            kinetic += half * state.gradient @ (half * state.push / 2 - speed)
            speed = speed - half * state.push
            if not abs(rise := kinetic + state.excess - start.excess) < _ASTRAY:
                return start, math.inf
        return state, rise


def _round(laplace: Laplace, task: _Task) -> np.ndarray:
    """A row for each path: the steps' length after it, the solves so far, whether it went astray, and the draw."""
    chain, length, rng, rows = _Chain(laplace), task.length, np.random.default_rng(task.seed), []
    state = chain.state(task.start)
    for k in range(_PATHS):
        own = length * rng.uniform(0.7, 1.0)
        count = int(np.clip(round(rng.uniform(*_TURNS) / own), 1, _MOST_STEPS))
        end, rise = chain.path(state, laplace.unbounded_step([*task.seed, k + 1]), own, count)
        chance = math.exp(-max(rise, 0))
        state = end if rng.random() < chance else state
        length = min(math.pi / 2, length * math.exp(task.tuning * (chance - _ACCEPTED)))
        rows.append(np.concatenate([[length, chain.solves, math.isinf(rise)], state.step]))
    return np.array(rows)


def mixing(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For draws over (chain, draw, output): each output's effective sample size, and its split R-hat."""
    count = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :count], draws[:, -count:]])
    spectra = fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * count, axis=1)
    lagged = fft.irfft(np.abs(spectra) ** 2, axis=1)[:, :count].mean(axis=0) / count
    within = np.maximum(lagged[0] * count / (count - 1), 1e-300)
    whole = np.maximum(lagged[0] + halves.mean(axis=1).var(axis=0, ddof=1), 1e-300)
    correlations = 1 - (within - lagged) / whole
    pairs = correlations[: count - count % 2].reshape(count // 2, 2, -1).sum(axis=1)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0)).sum(axis=0) - 1  # Geyer's falling sequence
    return len(halves) * count / np.maximum(time, 1), np.sqrt(whole / within)


def _judged(laplace: Laplace, steps: np.ndarray) -> tuple[float, float]:
    """The least effective size and the most disagreement. Squares count too, as they give the deviations."""
    informed = steps[..., laplace.problem.count :] @ laplace.curvature.spectrum.duals[:, :_WATCHED]
    outputs = np.concatenate([steps[..., np.concatenate(list(watched(laplace, _WATCHED).values()))], informed], axis=2)
    outputs = outputs[..., np.ptp(outputs, axis=(0, 1)) > 0]
    if not outputs.size:
        return 1.0, math.inf
    effective, disagreement = mixing(outputs)
    of_squares = mixing((outputs - outputs.mean(axis=(0, 1))) ** 2)
    # For the same effective size, a deviation has half the squared error of a mean.
    return min(effective.min(), 2 * of_squares[0].min()), max(disagreement.max(), of_squares[1].max())


def sample(settings: EstimateSettings, laplace: Laplace, crew: Crew) -> Chains:
    starts, lengths = np.zeros((CHAINS, len(laplace.fit.point.z))), np.full(CHAINS, 0.3)
    kept, astray, solves, effective, disagreement = list[np.ndarray](), list[float](), 0, 0.0, math.inf
    with counting("Solves of the posterior", settings.max_draws) as show:
        for turn in range(settings.max_draws):
            tuning = 2.0**-turn if turn < _TUNING_ROUNDS else 0.0
            tasks = [
                _Task(start=start, length=length, seed=[settings.seed, 2, turn, k], tuning=tuning)
                for k, (start, length) in enumerate(zip(starts, lengths, strict=True))
            ]
            found = crew(_round, tasks, ("chains", settings.seed, turn))
            starts, lengths = found[:, -1, 3:], np.full(CHAINS, np.median(found[:, -1, 0]))
            solves += int(found[:, -1, 1].sum())
            if not tuning or solves >= settings.max_draws:
                kept.append(found[..., 3:].astype(np.float32))
                astray.append(found[..., 2].mean())
                effective, disagreement = _judged(laplace, np.concatenate(kept, axis=1))
            show(solves, f"{effective:.0f} effective draws")
            mixed = effective >= settings.effective_draws and disagreement < _MOST_DISAGREEMENT
            if mixed or solves >= settings.max_draws:
                break
    steps = np.concatenate(np.concatenate(kept, axis=1))
    return Chains(
        steps=steps[np.linspace(0, len(steps) - 1, min(len(steps), max(_MOST_KEPT, 2 * int(effective))), dtype=int)],
        effective=float(effective),
        disagreement=float(disagreement),
        astray=float(np.mean(astray)),
        solves=solves,
        converged=bool(mixed and np.mean(astray) <= _MOST_ASTRAY),
    )
