"""The model's values at many parameter points, over processes or ranks."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from thermo_fd.analysis.estimation.estimate import misfit_of
from thermo_fd.analysis.estimation.misfit import Misfit
from thermo_fd.analysis.workers import WorkerPool
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model.case import Case
from thermo_fd.model.settings.observations import Observations
from thermo_fd.workbench import SELF, Comm

# Points are solved, and remembered, this many at a time.
_BATCH = 128


def _predictions(misfit: Misfit, points: np.ndarray) -> np.ndarray:
    """One row per point. It is infinite where the values are not physical, and not a number where the solve failed."""
    found = np.empty((len(points), sum(len(rows.times) for rows in misfit.data)))
    for row, z in zip(found, points, strict=True):
        try:
            row[:] = np.concatenate([experiment.predict(z, taped=False) for experiment in misfit.experiments])
        except (ComputationError, InputError) as error:
            row[:] = np.inf if isinstance(error, InputError) else np.nan
    return found


class _Alone:
    """Solves on one process. It is sent to each worker before it has set anything up."""

    def __init__(self, case: Case, experiments: Sequence[tuple[Case, Sequence[Observations]]]) -> None:
        self._case, self._experiments = case, experiments

    @cached_property
    def _misfit(self) -> Misfit:
        return misfit_of(self._case, self._experiments, SELF, None)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return _predictions(self._misfit, points)


class Predictor:
    """Every rank gets every answer."""

    def __init__(self, case: Case, misfit: Misfit, comm: Comm, jobs: int) -> None:
        self._misfit, self._comm, self._processes = misfit, comm, max(jobs, comm.size)
        alone = _Alone(case, [(experiment.case, experiment.data) for experiment in misfit.experiments])
        already_alone = all(experiment.bench.comm.size == 1 for experiment in misfit.experiments)
        self._solve = partial(_predictions, misfit) if already_alone else alone
        self._pool = WorkerPool(alone, jobs) if jobs > 1 else None

    def __enter__(self) -> Predictor:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.close()

    def _shared_out(self, points: np.ndarray) -> np.ndarray:
        if self._pool:
            parts = dict(self._pool.map(np.array_split(points, min(len(points), 4 * self._processes))))
            return np.concatenate([parts[k] for k in sorted(parts)])
        return np.concatenate(
            self._comm.allgather(self._solve(np.array_split(points, self._comm.size)[self._comm.rank]))
        )

    def __call__(self, points: np.ndarray) -> np.ndarray:
        memory, what = self._misfit.memory, ("draws", self._misfit.resolution)
        batches = [points[k : k + _BATCH] for k in range(0, len(points), _BATCH)]
        return np.concatenate([memory.recall(what, batch, partial(self._shared_out, batch)) for batch in batches])
