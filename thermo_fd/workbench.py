"""The door to the solver for the analyses: solves, tapes and linearisations, as plain arrays on the whole mesh.

`Simulation` is the public face of the same solver.
"""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import pyadjoint
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy import sparse

from thermo_fd.arrays.operations import Sparse
from thermo_fd.arrays.stage import Stage
from thermo_fd.errors import InputError, require_type
from thermo_fd.fem.exchange.importing import Importer
from thermo_fd.fem.parallel import Comm, allgather
from thermo_fd.launcher import require_compiler
from thermo_fd.model.case import Case, Quantity, Time
from thermo_fd.model.checks.health import Ailment, Gauge, Health, Peaks
from thermo_fd.model.fields import HEAD
from thermo_fd.model.geometry.given import is_on_cells
from thermo_fd.model.jumps import as_sampled
from thermo_fd.model.settings.observations import ObservationSource
from thermo_fd.model.timing.timegrid import TimeGrid
from thermo_fd.physics.discretisation import Discretisation
from thermo_fd.physics.observables import AllFields, PointValues, Quantities, darcy_flux_stage
from thermo_fd.physics.scheme import PERTURBATION, TALLIES, Scheme
from thermo_fd.stepping.monitor import Monitor, Stretch
from thermo_fd.stepping.runs import Requests, Run, Solver, Values
from thermo_fd.stepping.stepper import new_arrays
from thermo_fd.stepping.tape import NumbersBlock, new_tape
from thermo_fd.stepping.views import Linearisation, Recording, on_whole_mesh

__all__ = [
    "SELF",
    "TALLIES",
    "WORLD",
    "AllFields",
    "Comm",
    "Importer",
    "Linearisation",
    "Observed",
    "PointValues",
    "Quantities",
    "Recording",
    "Requests",
    "Stretch",
    "Values",
    "Workbench",
    "allgather",
    "comm_for",
    "observable_of",
    "picking",
    "quantity_request",
    "split_ranks",
]

WORLD, SELF = fd.COMM_WORLD, fd.COMM_SELF


def comm_for(case: Case, comm: Comm) -> Comm:
    """By default, all the ranks, or those of the case's Firedrake mesh."""
    require_type(comm, (MPI.Comm, type(None)), "comm", "an mpi4py communicator")
    return next(choice for choice in (comm, case.mesh.comm, WORLD) if choice is not None)


def split_ranks(comm: Comm, ranks_per_member: int) -> Any:
    """A Firedrake Ensemble. Each member solves on its own `comm`."""
    if comm.size % ranks_per_member:
        raise InputError(f"uq.ranks_per_sample: {ranks_per_member} does not divide the {comm.size} ranks in use.")
    return fd.Ensemble(comm, ranks_per_member)


def quantity_request(names: Sequence[str], times: Sequence[float]) -> tuple[Requests, list[int]]:
    """The request for quantities that each have a time of their own, and where each is in its flattened answer."""
    instants = sorted(set(times))
    return [(Quantities(tuple(names)), instants)], [instants.index(t) * len(names) + k for k, t in enumerate(times)]


def picking(names: Sequence[str], times: Sequence[float]) -> tuple[Requests, Sparse]:
    """As `quantity_request`, with a matrix that picks them."""
    requests, picks = quantity_request(names, times)
    shape = len(picks), len(set(times)) * len(names)
    return requests, sparse.csr_array((np.ones(len(picks)), picks, range(len(picks) + 1)), shape=shape)


def observable_of(source: ObservationSource, points: np.ndarray) -> Quantities | PointValues:
    """The model's counterpart of a file of data. A flux must be among the case's `settings.tallied`."""
    return Quantities((source.data.key,)) if source.flux else PointValues(source.value, points)


def _with_tallies(case: Case) -> Case:
    """The steps keep a flux only for a quantity. So the solver's case has one more for each flux that is observed."""
    more = {
        source.data.key: Quantity(source.value, flux.at, flux.through, None, flux.cumulative, flux.per_water)
        for source in case.settings.tallied
        if (flux := source.flux)
    }
    return replace(case, quantities={**case.quantities, **more}) if more else case


class Observed(NamedTuple):
    """An array for each request, over (instant, row, column), and what casts doubt on the run."""

    arrays: list[np.ndarray]
    ailments: list[Ailment]


class Workbench:
    """Every rank of `comm` makes each call. `values` maps parameters to numbers, to arrays over the vertices,
    or to functions of points. `prepare` turns the case into the one that is solved."""

    def __init__(self, case: Case, comm: Comm = None, prepare: Callable[[Case], Case] = as_sampled) -> None:
        require_compiler()
        # A vessel has too few cells to share, so each rank solves it alone.
        self.case, self.comm = case, SELF if case.vessel else comm_for(case, comm)
        solved = _with_tallies(prepare(case))
        with pyadjoint.stop_annotating():
            self.solver = Solver(solved, Discretisation(solved, self.comm))
        self._space = self.solver.space
        self._monitors: dict[Scheme, Monitor] = {}
        self._flux_stages: dict[Scheme, Stage] = {}

    def with_time(self, time: Time) -> Workbench:
        """For other time steps, with no new set-up."""
        other = copy.copy(self)
        other.solver = self.solver.with_time(time)
        other.case = replace(self.case, time=time)
        return other

    def whole(self, values: Values | None) -> dict[str, Any]:
        """The values, checked, as numbers and as arrays on the whole mesh."""
        found, mesh = {}, self.case.mesh
        for name, value in (values or {}).items():
            unchanged = isinstance(value, numbers.Real) and value == self.case.parameters.get(name)
            if not (unchanged or name in self.case.given or is_on_cells(name)):
                self.case.require_variable([name], "values")
            try:
                if callable(value):
                    value = value(mesh.centres if is_on_cells(name) else mesh.points)
                array = np.asarray(value, dtype=float)
            except (TypeError, ValueError):
                array = np.array(np.nan)
            size = mesh.cell_count if is_on_cells(name) else len(mesh.points)
            if array.shape not in ((), (size,)) or not np.isfinite(array).all():
                raise InputError(f"values: {name} must be a finite number, or one for each vertex of the mesh.")
            found[name] = array if array.ndim else float(array)
        return found

    def local(self, values: Values | None) -> dict[str, Any]:
        """The same, with this rank's part of each array."""
        return {name: self._space.local_part(name, value) for name, value in self.whole(values).items()}

    def checked(self, requests: Requests) -> Requests:
        end = self.case.time.end
        for instants in (np.ravel(instants) for _, instants in requests):
            if not (inside := (instants >= 0) & (instants <= end * (1 + 1e-9))).all():
                raise InputError(f"the time {instants[~inside][0]:g} is not between 0 and time.end = {end:g}.")
        return requests

    def time_grid(self, values: Values | None = None) -> TimeGrid:
        return TimeGrid.of(self.case, values)

    def observe(self, values: Values | None, requests: Requests) -> Observed:
        """One solve, untaped."""
        run = Run(self.solver, self.local(values), self.checked(requests))
        pairs = zip(run.values, requests, strict=True)
        return Observed(
            [self.on_whole_mesh(a) if isinstance(what, AllFields) else a for a, (what, _) in pairs], run.ailments
        )

    def states(self, values: Values | None, times: ArrayLike) -> np.ndarray:
        """An array over (time, field, vertex)."""
        return self.observe(values, [(AllFields(), times)]).arrays[0]

    def record(
        self, values: Values | None, parameters: Sequence[str], requests: Requests, weights: Sparse
    ) -> Recording:
        """Tape the combinations `weights` of the numbers observed. No request may be for all the fields."""
        self.case.require_variable(parameters, "parameters")
        whole, bridges = {**self.case.parameters, **self.whole(values)}, self.solver.discretisation.bridges
        controls = {
            name: bridges.home.function(whole[name], name) if np.ndim(whole[name]) else pyadjoint.AdjFloat(whole[name])
            for name in parameters
        }
        with new_tape() as tape:
            block = NumbersBlock(weights, self.solver, self.local(values), controls, self.checked(requests))
        return Recording(self.solver, tape, controls, block)

    def record_quantities(self, values: Values | None, parameters: Sequence[str]) -> Recording:
        names = list(self.case.quantities)
        return self.record(values, parameters, *picking(names, list(map(self.case.time_of, names))))

    def linearise(self, values: Values | None, times: ArrayLike, shift: np.ndarray | None = None) -> Linearisation:
        """The states at these times as a function of the initial state, about the case's plus `shift`."""
        shape = len(self.case.families.fields), len(self._space.numbers)
        local = self.local(values) | {PERTURBATION: np.zeros(shape) if shift is None else shift[:, self._space.numbers]}
        return Linearisation(self._space, Run(self.solver, local, [(AllFields(), times)], [PERTURBATION]))

    def march(self, resume: Stretch | None = None, values: Values | None = None) -> Iterator[Stretch]:
        """Every time level from the start, or every one after `resume`. The fields are this rank's."""
        stepper = self.solver.stepper(self.local(values))
        if stepper.scheme not in self._monitors:
            self._monitors[stepper.scheme] = Monitor(stepper.scheme)
        self.solver.discretisation.reset_solvers()
        stretches = self._monitors[stepper.scheme].march(stepper, resume)
        hidden = slice(len(self.case.quantities), len(stepper.scheme.case.quantities))
        if hidden.start == hidden.stop:
            return stretches
        return (replace(stretch, rows=np.delete(stretch.rows, hidden, axis=1)) for stretch in stretches)

    def darcy_flux(self, stretch: Stretch, step: int, values: Values | None = None) -> np.ndarray:
        """The solved flux at a level of the stretch, averaged to this rank's vertices, with one row per axis."""
        stepper = self.solver.stepper(self.local(values))
        if stepper.scheme not in self._flux_stages:
            self._flux_stages[stepper.scheme] = darcy_flux_stage(stepper.scheme)
        stage, level = self._flux_stages[stepper.scheme], len(stretch.rows) - 1 + step - stretch.step
        past = [stretch.state[name][[max(0, level - back)]] for back in (1, 2) for name in stepper.scheme.shapes]
        arguments, outputs = [stretch.state[HEAD][[level]], *past], new_arrays(1, stage.shapes)
        stepper.sweep(stage.forward, np.array([max(0, step - 1)]), arguments, outputs, calls=0)
        return outputs[0][0]

    @property
    def gauges(self) -> list[Gauge]:
        """What the `peaks` of a march are the readings of."""
        return self.solver.stepper({}).scheme.gauges

    def ailments(self, peaks: Peaks) -> list[Ailment]:
        return Health(self.case, self.gauges, peaks).ailments()

    @property
    def local_vertices(self) -> np.ndarray:
        """Where this rank's vertices are in `case.mesh.points`."""
        return self._space.numbers

    @property
    def rows_at_vertices(self) -> dict[str, int]:
        """The parts of a march's state that are arrays over the vertices, each with its number of rows."""
        discretisation = self.solver.discretisation
        return {name: shape.rows for name, shape in (discretisation.shapes | discretisation.memories).items()}

    @property
    def local_cells(self) -> np.ndarray:
        return self._space.local.cells

    def on_whole_mesh(self, fields: np.ndarray) -> np.ndarray:
        return on_whole_mesh(self._space, fields)

    def whole_states(self, state: Mapping[str, np.ndarray], levels: slice) -> np.ndarray:
        """Some levels of a stretch's state, over (level, field, vertex)."""
        return self.on_whole_mesh(np.concatenate([state[family.name][levels] for family in self.case.families], axis=1))

    def mollified_gradient(self, field: np.ndarray) -> np.ndarray:
        convolution = self.solver.discretisation.mollified_gradient.convolution
        return self.on_whole_mesh(convolution.apply(field[self._space.numbers]))

    def mollifier_norm(self) -> float:
        """A constant c with |∇δf(x)| ≤ c ‖f‖."""
        return self.solver.discretisation.mollified_gradient.norm_bound()

    @cached_property
    def vertex_weights(self) -> np.ndarray:
        """They integrate a field on the whole mesh."""
        return self._space.gathered(self.solver.discretisation.assembler.vertex_weights)

    @cached_property
    def mass_matrix(self) -> Sparse:
        """The L² inner product on the whole mesh."""
        share, numbers = self.solver.discretisation.assembler.mass.tocoo(), self._space.numbers
        size = len(self.case.mesh.points)
        spread = sparse.csr_array((share.data, (numbers[share.row], numbers[share.col])), shape=(size, size))
        return sum(self.comm.allgather(spread))

    def norms(self, fields: np.ndarray) -> np.ndarray:
        """The L² norm of each field, given on the whole mesh along the last axis."""
        rows = fields.reshape(-1, fields.shape[-1])
        return np.sqrt(np.einsum("fn,nf->f", rows, self.mass_matrix @ rows.T)).reshape(fields.shape[:-1])
