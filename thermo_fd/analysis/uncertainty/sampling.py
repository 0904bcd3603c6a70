"""Evaluating the model at many parameter values: over MPI ranks or processes, each sample stored as it ends."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np

from thermo_fd.analysis.accuracy.twins import Twins
from thermo_fd.analysis.bounds.growth import sharp_growth
from thermo_fd.analysis.bounds.refinement import Gaps
from thermo_fd.analysis.sensitivity import require_defined
from thermo_fd.analysis.uncertainty.random_fields import RandomFields
from thermo_fd.analysis.workers import WorkerPool, require_jobs_or_ranks
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model.case import Case
from thermo_fd.model.checks.meaning import physics_warnings
from thermo_fd.model.checks.resolution import coarse_mesh_warnings, missed_data
from thermo_fd.model.checks.values import check_values
from thermo_fd.model.evaluation import on_vertices
from thermo_fd.progress import track
from thermo_fd.workbench import AllFields, Comm, Quantities, Requests, Values, Workbench, quantity_request, split_ranks

_FINE_DIVISIONS = 48

# Arrays by name. A failed sample has only "failure", the message. "warnings" has what casts doubt on another.
Sample = dict[str, np.ndarray]


def as_arrays(doubts: Sequence[Doubt]) -> Sample:
    kinds, keys, texts = np.array(doubts, dtype=str).reshape(-1, 3).T
    return {"warning_kinds": kinds, "warning_keys": keys, "warnings": texts}


def doubts_of(sample: Sample) -> list[Doubt]:
    """Earlier releases stored only the texts."""
    if "warning_kinds" not in sample:
        return [Doubt(Kind.UNKNOWN, "", str(text)) for text in sample.get("warnings", ())]
    rows = zip(*(sample[name].tolist() for name in ("warning_kinds", "warning_keys", "warnings")), strict=True)
    return [Doubt(Kind(kind), key, text) for kind, key, text in rows]


@dataclass(frozen=True)
class Task:
    """A sample at these values or, with `orders`, the refinement study that calibrates every sample's bound."""

    values: dict[str, float]
    orders: bool = False


class Store(Protocol):
    def load(self, task: Task) -> Sample | None: ...

    def save(self, task: Task, sample: Sample) -> None: ...


def band_times(case: Case) -> np.ndarray:
    """More of them for a case with many steps, whose curves can hold more detail."""
    least = 20 if case.settings.accuracy.tolerance is None else 100  # stored samples fix the first number
    return np.linspace(0, case.time.end, int(np.clip(case.time.end / case.time.step / 10, least, 200)) + 1)


class Evaluator:
    """Runs tasks on one communicator, and stores each."""

    def __init__(self, case: Case, store: Store | None, comm: Comm = None) -> None:
        self._case, self._store, self._comm = case, store, comm

    @cached_property
    def _fields(self) -> RandomFields:
        return RandomFields(self._case)

    @cached_property
    def refinements(self) -> Twins:
        return Twins(Workbench(self._case, self._comm))

    @cached_property
    def _for_growth(self) -> Workbench:
        """The sweeps for C4 and C5 are most of a sample's cost, and on a fine mesh they hardly depend on h."""
        case, refinements = self._case, self.refinements
        uniform = not any(entry.varies_in_space for family in case.coefficients.values() for entry in family)
        fine = case.mesh.dimension > 1 and min(case.mesh.divisions or [0]) >= _FINE_DIVISIONS
        if uniform and fine and refinements.can_coarsen():
            coarse = refinements.at(-1, 0)
            if not coarse_mesh_warnings(coarse.case, case.parameters, frozenset(case.coefficients)):
                return coarse
        return refinements.base

    def __call__(self, task: Task) -> Sample:
        values = self._fields.realised(task.values)
        try:
            check_values(self._case, on_vertices(self._case, values), values)
        except InputError as error:
            sample = {"failure": np.array(str(error))}
        else:
            try:
                sample = self._orders(values) if task.orders else self._sample(values)
            except ComputationError as error:
                sample = {"failure": np.array(str(error))}
        if self._store and self.refinements.base.comm.rank == 0:
            self._store.save(task, sample)
        return sample

    def _orders(self, values: Values) -> Sample:
        end = [self._case.time.end]
        gaps = Gaps(self.refinements, values, end, self.refinements.base.states(values, end))
        space, time = gaps.sequences()
        tau = self.refinements.base.time_grid(values).longest_step
        return {"space": space, "time": time, "noise": gaps.noise, "tau": np.array(tau)}

    def _doubts(self, values: Values) -> list[Doubt]:
        case, whole = self._case, on_vertices(self._case, values)
        coarse = coarse_mesh_warnings(case, whole, case.live_terms(whole))
        return [*coarse, *missed_data(case, whole, values), *physics_warnings(case, whole)]

    def _by_columns(self, gradient: Values, values: Values) -> np.ndarray:
        """The gradient by a random field becomes that by each of its weights."""
        points = self._case.mesh.points
        parts = (
            gradient[n] @ v.field.slopes(points, v.weights) if callable(v) else gradient[n] for n, v in values.items()
        )
        return np.hstack(list(parts))

    def _sample(self, values: Values) -> Sample:
        case, bench, end = self._case, self.refinements.base, self._case.time.end
        names = tuple(case.quantities)
        own_times, picks = quantity_request(names, list(map(case.time_of, names)))
        requests: Requests = [(AllFields(), end), (Quantities(names), band_times(case)), *own_times]
        ((state,), series, numbers), ailments = bench.observe(values, requests)
        for ailment in (ailment for ailment in ailments if ailment.unstable):
            raise ComputationError(ailment.message)
        sample = {"state": state, "series": series[..., 0], "quantities": numbers.ravel()[picks]}
        sample |= as_arrays([*(ailment.doubt for ailment in ailments), *self._doubts(values)])
        require_defined(names, sample["quantities"])
        if case.settings.uq.gradients:
            recording = bench.record_quantities(values, list(values))
            sample["gradient"] = np.array(
                [self._by_columns(recording.gradient(row), values) for row in np.eye(len(names))]
            )
        if case.settings.uq.error_bound:
            gaps = Gaps(self.refinements, values, [end], state[None])
            coarse = self._for_growth
            growth = sharp_growth(coarse, coarse.linearise(values, [end]), tolerance=1e-2)
            sample["gaps"] = np.array([gaps.space.sum(), gaps.time.sum()])
            sample["growth"], sample["growth_converged"] = growth.constants[-1], np.array(growth.converged)
        return sample


@cache
def _attribute_key(create: Any, ranks_per_member: int) -> int:
    return create()


def _ensemble_of(comm: Comm, ranks_per_member: int) -> Any:
    """Kept with `comm`, for later sweeps.

    mpi4py hangs if the garbage collector frees an old sweep's communicator during the first use of a new one.
    """
    key = _attribute_key(comm.Create_keyval, ranks_per_member)
    if comm.Get_attr(key) is None:
        comm.Set_attr(key, split_ranks(comm, ranks_per_member))
    return comm.Get_attr(key)


class Sampler:
    """Answers tasks from the store where it can. Every rank gets every sample."""

    def __init__(self, case: Case, store: Store | None, comm: Comm, jobs: int) -> None:
        require_jobs_or_ranks(jobs, comm.size)
        self.case, self._store, self._comm = case, store, comm
        self._ensemble = _ensemble_of(comm, case.settings.uq.ranks_per_sample)
        self._evaluate = Evaluator(case, store, self._ensemble.comm)
        self._pool = WorkerPool(Evaluator(case, store), jobs) if jobs > 1 else None
        self.reused = 0

    @property
    def bench(self) -> Workbench:
        """The case, on the ranks that solve one sample together."""
        return self._evaluate.refinements.base

    def __enter__(self) -> Sampler:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.close()

    def _compute(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Sample]]:
        members = self._ensemble.ensemble_comm
        if self._pool:
            yield from track(self._pool.map(tasks), "Samples", len(tasks))
        else:
            mine = [
                (k, self._evaluate(tasks[k])) for k in track(range(members.rank, len(tasks), members.size), "Samples")
            ]
            yield from (pair for share in members.allgather(mine) for pair in share)

    def __call__(self, tasks: Sequence[Task]) -> list[Sample]:
        stored = [self._store.load(task) if self._store else None for task in tasks] if self._comm.rank == 0 else None
        samples = self._comm.bcast(stored)
        missing = [k for k, sample in enumerate(samples) if sample is None]
        self.reused += sum(sample is not None and not task.orders for task, sample in zip(tasks, samples, strict=True))
        for k, sample in self._compute([tasks[k] for k in missing]):
            samples[missing[k]] = sample
        return samples
