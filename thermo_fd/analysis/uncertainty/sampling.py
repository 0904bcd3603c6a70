"""Evaluating the model at many parameter values: over MPI ranks or processes, each sample stored as it ends."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache, cached_property, partial
from typing import Any, Protocol

import numpy as np

from thermo_fd.analysis.accuracy.twins import Twins
from thermo_fd.analysis.bounds.converge import Calibration
from thermo_fd.analysis.bounds.growth import Growth, sharp_growth
from thermo_fd.analysis.bounds.refinement import Gaps
from thermo_fd.analysis.sensitivity import require_defined
from thermo_fd.analysis.uncertainty.random_fields import RandomFields
from thermo_fd.analysis.workers import WorkerPool, require_jobs_or_ranks
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.errors import ComputationError, InputError, StorageError
from thermo_fd.model.case import Case
from thermo_fd.model.checks.meaning import physics_warnings
from thermo_fd.model.checks.resolution import coarse_mesh_warnings, missed_data
from thermo_fd.model.checks.values import check_values
from thermo_fd.model.evaluation import on_vertices
from thermo_fd.progress import track
from thermo_fd.workbench import AllFields, Comm, Quantities, Values, Workbench, allgather, quantity_request, split_ranks

_FINE_DIVISIONS = 48
# Fewer steps, or fewer cells along an axis, are not halved for a sketch of C4 and C5.
_LEAST_TO_HALVE = 32
BOUND_OUTPUTS = ("error_bound", "C4", "C5", "C6", "C_h", "C_tau", "data_part")

# Arrays by name. A failed sample has only "failure", the message. "warnings" has what casts doubt on another.
Sample = dict[str, np.ndarray]
# Under this key, a sample brings back from its process the reason why it could not be stored.
_NOT_STORED = "not stored"


def as_arrays(doubts: Sequence[Doubt]) -> Sample:
    kinds, keys, texts = np.array(doubts, dtype=str).reshape(-1, 3).T
    return {"warning_kinds": kinds, "warning_keys": keys, "warnings": texts}


def doubts_of(sample: Sample) -> list[Doubt]:
    """Earlier releases stored only the texts."""
    if "warning_kinds" not in sample:
        return [Doubt(Kind.UNKNOWN, "", str(text)) for text in sample.get("warnings", ())]
    rows = zip(*(sample[name].tolist() for name in ("warning_kinds", "warning_keys", "warnings")), strict=True)
    return [Doubt(Kind(kind), key, text) for kind, key, text in rows]


class Bound(IntEnum):
    """How much of the a priori bound a sample has. A sketch takes C4 and C5 from a coarser twin."""

    NONE = 0
    SKETCH = 1
    FULL = 2

    @classmethod
    def wanted_by(cls, case: Case) -> Bound:
        """The bound costs many times what the quantities do, so it is only sketched if the case never speaks of it."""
        settings, written = case.settings.uq, case.written
        if not settings.error_bound:
            return cls.NONE
        asked = "error_bound" in written.get("uq", ()) or written.get("data_error") or case.settings.plan
        return cls.FULL if asked or set(settings.thresholds or ()) & set(BOUND_OUTPUTS) else cls.SKETCH

    @classmethod
    def held_by(cls, sample: Sample) -> Bound:
        """A failure is final. Earlier releases stored the whole bound, if the case had it on."""
        return cls(int(sample.get("bound", cls.FULL)))


@dataclass(frozen=True)
class Task:
    """A sample at these values or, with `orders`, the refinement study that calibrates every sample's bound."""

    values: dict[str, float]
    orders: bool = False
    bound: Bound = Bound.NONE

    @property
    def size(self) -> int:
        """How many samples of the sweep it is. A sketch of the bound returns to one that has been counted."""
        return int(not self.orders and self.bound != Bound.SKETCH)


class Store(Protocol):
    def load(self, task: Any) -> Sample | None: ...

    def save(self, task: Any, sample: Sample) -> None: ...


def bound_outputs(calibration: Calibration, sample: Sample, values: Values) -> list[float]:
    """The `BOUND_OUTPUTS` of one sample, with the bound evaluated at that sample's own data."""
    (space, time), data = sample["gaps"], sample["growth"] @ calibration.data_errors(values)
    bound = data + calibration.space_part(space) + calibration.time_part(time)
    return [bound, *sample["growth"], *calibration.constants(space, time).values(), data]


def output_names(case: Case) -> list[str]:
    settings = case.settings.uq
    names = [*case.quantities, *(BOUND_OUTPUTS if settings.error_bound else ())]
    if len(set(names)) < len(names):
        raise InputError(
            f"quantities.{min(set(case.quantities) & set(BOUND_OUTPUTS))}: uq needs this name for the bound."
        )
    case.require_quantities(set(settings.thresholds or ()) - set(names), "uq.thresholds")
    if case.settings.plan and not settings.error_bound:
        raise InputError("plan: it needs the bound, so leave uq.error_bound on.")
    return names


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

    @cached_property
    def _for_a_sketch(self) -> Workbench:
        case, twins = self._case, self.refinements
        coarser = twins.mesh(-1) if len(case.mesh.points) > _LEAST_TO_HALVE**case.mesh.dimension else None
        live = case.live_terms(case.parameters, case.settings.uq.uncertain)
        halved = coarser and not coarse_mesh_warnings(replace(case, mesh=coarser.mesh), case.parameters, live)
        return twins.at(-bool(halved), -(twins.base.time_grid().steps >= _LEAST_TO_HALVE))

    def __call__(self, task: Any) -> Sample:
        sample = self._answer(task)
        spoils = task.bound == Bound.SKETCH and "failure" in sample  # the sample itself is good, and stays
        if self._store and not spoils and self.refinements.base.comm.rank == 0:
            try:
                self._store.save(task, sample)
            except StorageError as error:
                return sample | {_NOT_STORED: np.array(str(error))}
        return sample

    def _answer(self, task: Any) -> Sample:
        values = self._fields.realised(task.values)
        work = self._orders if task.orders else partial(self._sample, bound=task.bound)
        return self._attempt(self._case, values, work)

    @staticmethod
    def _attempt(case: Case, values: Values, work: Callable[[Values], Sample]) -> Sample:
        try:
            check_values(case, on_vertices(case, values), values)
        except InputError as error:
            return {"failure": np.array(str(error))}
        try:
            return work(values)
        except ComputationError as error:
            return {"failure": np.array(str(error))}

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

    def _observed(self, bench: Workbench, values: Values, keys: Collection[str]) -> tuple[Sample, list[Doubt]]:
        """The quantities, with the "state" at the end and the "series" over time if they are among the `keys`."""
        case, names = self._case, tuple(self._case.quantities)
        own_times, picks = quantity_request(names, list(map(case.time_of, names)))
        more = {"state": (AllFields(), case.time.end), "series": (Quantities(names), band_times(case))}
        wanted: dict[str, Any] = {key: request for key, request in more.items() if key in keys}
        (*arrays, numbers), ailments = bench.observe(values, [*wanted.values(), *own_times])
        for ailment in (ailment for ailment in ailments if ailment.unstable):
            raise ComputationError(ailment.message)
        sample = {k: case.as_profiles(a[0]) if k == "state" else a[..., 0] for k, a in zip(wanted, arrays, strict=True)}
        sample["quantities"] = numbers.ravel()[picks]
        require_defined(names, sample["quantities"])
        return sample, [ailment.doubt for ailment in ailments]

    def _growth(self, values: Values, bound: Bound) -> Growth:
        def on(bench: Workbench) -> Growth:
            return sharp_growth(bench, bench.linearise(values, [self._case.time.end]), tolerance=1e-2)

        if bound == Bound.SKETCH:
            with suppress(ComputationError):  # the twin may be unstable where the case is not
                return on(self._for_a_sketch)
        return on(self._for_growth)

    def _sample(self, values: Values, bound: Bound) -> Sample:
        case, bench = self._case, self.refinements.base
        sample, doubts = self._observed(bench, values, ("state", "series"))
        sample |= as_arrays([*doubts, *self._doubts(values)]) | {"bound": np.array(int(bound))}
        if case.settings.uq.gradients:
            recording = bench.record_quantities(values, list(values))
            sample["gradient"] = np.array(
                [self._by_columns(recording.gradient(row), values) for row in np.eye(len(case.quantities))]
            )
        return sample | (self._bound(values, sample["state"], bound) if bound else {})

    def _bound(self, values: Values, state: np.ndarray, bound: Bound) -> Sample:
        state = state[None, : len(self._case.families.fields)]
        gaps, growth = Gaps(self.refinements, values, [self._case.time.end], state), self._growth(values, bound)
        found = {"gaps": np.array([gaps.space.sum(), gaps.time.sum()]), "growth": growth.constants[-1]}
        return found | {"growth_converged": np.array(growth.converged)}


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
    """Answers tasks from the store where it can. Every rank gets every sample.

    `warn` is told if a sample could not be stored.
    """

    def __init__(
        self,
        case: Case,
        store: Store | None,
        comm: Comm,
        jobs: int,
        evaluator: type[Evaluator] = Evaluator,
        warn: Callable[[Kind, str, str], None] = lambda *_: None,
    ) -> None:
        require_jobs_or_ranks(jobs, comm.size)
        self.case, self._store, self._comm, self._warn = case, store, comm, warn
        self._ensemble = _ensemble_of(comm, case.settings.uq.ranks_per_sample)
        self._evaluate = evaluator(case, store, self._ensemble.comm)
        self._pool = WorkerPool(evaluator(case, store), jobs) if jobs > 1 else None
        self.reused = 0

    @property
    def twins(self) -> Twins:
        return self._evaluate.refinements

    @property
    def bench(self) -> Workbench:
        """The case, on the ranks that solve one sample together."""
        return self._evaluate.refinements.base

    def __enter__(self) -> Sampler:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.close()

    def _compute(self, tasks: Sequence[Any]) -> Iterator[tuple[int, Sample]]:
        members = self._ensemble.ensemble_comm
        if self._pool:
            yield from track(self._pool.map(tasks), "Samples", len(tasks))
        else:
            mine = [
                (k, self._evaluate(tasks[k])) for k in track(range(members.rank, len(tasks), members.size), "Samples")
            ]
            yield from (pair for share in allgather(members, mine) for pair in share)

    def __call__(self, tasks: Sequence[Any]) -> list[Sample]:
        stored = [self._store.load(task) if self._store else None for task in tasks] if self._comm.rank == 0 else None
        samples = allgather(self._comm, stored)[0]
        missing = [k for k, sample in enumerate(samples) if sample is None]
        self.reused += sum(task.size for task, sample in zip(tasks, samples, strict=True) if sample is not None)
        for k, sample in self._compute([tasks[k] for k in missing]):
            if _NOT_STORED in sample:
                self._warn(Kind.FILES, "--out", str(sample.pop(_NOT_STORED)))
            samples[missing[k]] = sample
        return samples
