"""The one door to the solver: parameter values in; outputs, or a pyadjoint ReducedFunctional, out."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from scipy import sparse

from thermo_fd.errors import InputError
from thermo_fd.model.case import Case
from thermo_fd.model.checks.values import POSITIVE
from thermo_fd.model.timegrid import TimeGrid
from thermo_fd.physics.discretisation import Discretisation
from thermo_fd.physics.readings import PointValues, Quantities, State
from thermo_fd.physics.scheme import PERTURBATION, Scheme
from thermo_fd.sweeps.monitor import Level, Monitor
from thermo_fd.sweeps.runs import Requests, Run, Solver, Values
from thermo_fd.sweeps.tape import NumbersBlock, StatesBlock, as_function, new_tape
from thermo_fd.sweeps.views import Linearisation, Recording, on_whole_mesh

# What the analyses may use. The public part is in the package's own __all__.
__all__ = [
    "WORLD",
    "Fields",
    "Level",
    "Linearisation",
    "PointValues",
    "Quantities",
    "Recording",
    "Simulation",
    "Solution",
    "State",
    "split_ranks",
]

WORLD = fd.COMM_WORLD


def split_ranks(comm: Any, ranks_per_member: int) -> Any:
    """A Firedrake Ensemble. Each member solves on its own `comm`."""
    if comm.size % ranks_per_member:
        raise InputError(f"uq.ranks_per_sample: {ranks_per_member} does not divide the {comm.size} ranks in use.")
    return fd.Ensemble(comm, ranks_per_member)


@dataclass(frozen=True, eq=False)
class Solution:
    """The quantities and the fields at one time. `u` and `v` have one row per species."""

    time: float
    quantities: dict[str, float]
    points: np.ndarray
    theta: np.ndarray
    u: np.ndarray
    v: np.ndarray


@dataclass(frozen=True, eq=False)
class Fields:
    """The solution at one time as taped Firedrake Functions, with the controls, for use in UFL."""

    time: float
    theta: Any
    u: tuple[Any, ...]
    v: tuple[Any, ...]
    controls: Mapping[str, Any]


class Simulation:
    """A case made ready to solve for any parameter values. Every rank of `comm` makes each call.

    `values` maps parameter names to numbers, or to arrays over `case.mesh.points` for a field.
    What it leaves out keeps the case's value.
    """

    def __init__(self, case: Case, comm: Any = None) -> None:
        self.case, self.comm = case, WORLD if comm is None else comm
        with pyadjoint.stop_annotating():
            self._solver = Solver(Discretisation(case, self.comm))
        self._space = self._solver.space
        self._positive = {entry.head for family in POSITIVE for entry in case.coefficients.get(family, ())}
        self._monitors: dict[Scheme, Monitor] = {}

    def solve(self, values: Values | None = None, time: float | None = None) -> Solution:
        """Solve up to `time`, by default the end."""
        names, species = tuple(self.case.quantities), self.case.species
        time = self.case.time.end if time is None else time
        state, quantities = self.read(values, [(State(), time), (Quantities(names), time)])
        found = dict(zip(names, quantities.ravel().tolist(), strict=True))
        return Solution(time, found, self.case.mesh.points, state[0], state[1 : 1 + species], state[1 + species :])

    def reduced_functional(
        self,
        functional: str | Callable[..., Any],
        parameters: Sequence[str],
        values: Values | None = None,
        times: Sequence[float] | None = None,
    ) -> Any:
        """Tape the solve, and return a `pyadjoint.ReducedFunctional` of the named parameters.

        `functional` is the name of a quantity, or a function that returns a UFL form or a taped number.
        That function is given one `Fields` for each of `times`, by default just the end.
        """
        instants = [self.case.time.end] if times is None else list(times)
        local, controls = self._controls(values, parameters)
        with new_tape() as tape:
            if isinstance(functional, str):
                self.case.require_quantities([functional], "functional")
                if len(instants) != 1:
                    raise InputError("times: a quantity is read at one time. Pass a function to combine several.")
                requests = self._checked([(Quantities((functional,)), instants[0])])
                (result,) = NumbersBlock(self._solver, local, controls, requests, [0]).results
            else:
                requests = self._checked([(State(), instant) for instant in instants])
                fields = iter(StatesBlock(self._solver, local, controls, requests).results)

                def family() -> tuple[Any, ...]:
                    return tuple(next(fields) for _ in range(self.case.species))

                result = functional(*[Fields(t, next(fields), family(), family(), controls) for t in instants])
                result = fd.assemble(result) if isinstance(result, ufl.Form) else result
            return pyadjoint.ReducedFunctional(result, [pyadjoint.Control(c) for c in controls.values()], tape=tape)

    def mollified_gradient(self, field: np.ndarray) -> np.ndarray:
        """∇δ of a field given at `case.mesh.points`, with one row per axis."""
        if self.case.mollifier is None:
            raise InputError("mollifier: the case has none.")
        convolution = self._solver.discretisation.mollified_gradient.convolution
        return on_whole_mesh(self._space, convolution.apply(np.asarray(field, dtype=float)[self._space.numbers]))

    # The rest serves the analyses and is not public.

    def _local(self, values: Values | None) -> dict[str, Any]:
        local = {}
        for name, value in (values or {}).items():
            if not (isinstance(value, numbers.Real) and value == self.case.parameters.get(name)):
                self.case.require_variable([name], "values")
            array = np.asarray(value, dtype=float)
            if array.shape not in ((), (len(self.case.mesh.points),)) or not np.isfinite(array).all():
                raise InputError(f"values: {name} must be a finite number, or one for each vertex of the mesh.")
            if name in self._positive and array.min() <= 0:
                raise InputError(f"values: {name} must be positive, but it is {array.min():g}.")
            local[name] = array[self._space.numbers] if array.ndim else float(array)
        return local

    def _checked(self, requests: Requests) -> Requests:
        for _, instant in requests:
            if not 0 <= instant <= self.case.time.end * (1 + 1e-9):
                raise InputError(f"the time {instant:g} is not between 0 and time.end = {self.case.time.end:g}.")
        return requests

    def _controls(self, values: Values | None, names: Sequence[str]) -> tuple[Values, dict[str, Any]]:
        self.case.require_variable(names, "parameters")
        if not names or len(set(names)) < len(names):
            raise InputError("parameters: name at least one, and none twice.")
        local = {**self.case.parameters, **self._local(values)}
        return local, {name: as_function(self._solver, local[name], name) for name in names}

    def time_grid(self, values: Values | None = None) -> TimeGrid:
        return TimeGrid(self.case.time, self._solver.discretisation.edges, {**self.case.parameters, **(values or {})})

    def read(self, values: Values | None, requests: Requests) -> list[np.ndarray]:
        """Each reading at its instant, untaped. States come on the whole mesh."""
        run = Run(self._solver, self._local(values), self._checked(requests))
        return [
            on_whole_mesh(self._space, found) if isinstance(reading, State) else found
            for found, (reading, _) in zip(run.values, requests, strict=True)
        ]

    def states(self, values: Values | None, times: Sequence[float]) -> np.ndarray:
        """An array over (time, field, vertex)."""
        return np.array(self.read(values, [(State(), time) for time in times]))

    def record(self, values: Values | None, parameters: Sequence[str], requests: Requests, picks: Any) -> Recording:
        """Tape the `picks` among the numbers read. No reading may be a state."""
        local, controls = self._controls(values, parameters)
        with new_tape() as tape:
            block = NumbersBlock(self._solver, local, controls, self._checked(requests), picks)
        return Recording(self._solver, tape, controls, block.results)

    def linearise(
        self, values: Values | None, times: Sequence[float], shift: np.ndarray | None = None
    ) -> Linearisation:
        """The states at these times as a function of the initial state, about the case's plus `shift`."""
        shape = 1 + 2 * self.case.species, len(self._space.numbers)
        local = self._local(values) | {
            PERTURBATION: np.zeros(shape) if shift is None else shift[:, self._space.numbers]
        }
        return Linearisation(self._space, Run(self._solver, local, [(State(), t) for t in times], [PERTURBATION]))

    def march(self, values: Values | None = None, resume: Level | None = None) -> Iterator[Level]:
        """Every time level from the start, or every one after `resume`. The fields are this rank's."""
        stepper = self._solver.stepper(self._local(values))
        monitor = self._monitors.setdefault(stepper.scheme, Monitor(stepper.scheme))
        self._solver.discretisation.reset_solvers()
        level = resume or monitor.first(stepper)
        if resume is None:
            yield level
        while level.step < stepper.grid.steps:
            level = monitor.next(stepper, level)
            yield level

    @property
    def local_vertices(self) -> np.ndarray:
        """Where this rank's vertices are in `case.mesh.points`."""
        return self._space.numbers

    @property
    def local_cells(self) -> np.ndarray:
        return self._space.local.cells

    def whole_state(self, level: Level) -> np.ndarray:
        return on_whole_mesh(self._space, np.concatenate(level.carry[:3]))

    def mollifier_norm(self) -> float:
        """A constant c with |∇δf(x)| ≤ c ‖f‖."""
        return self._solver.discretisation.mollified_gradient.norm_bound()

    @cached_property
    def mass_matrix(self) -> Any:
        """The L² inner product on the whole mesh."""
        share, numbers = self._solver.discretisation.assembler.mass.tocoo(), self._space.numbers
        size = len(self.case.mesh.points)
        spread = sparse.csr_array((share.data, (numbers[share.row], numbers[share.col])), shape=(size, size))
        return sum(self.comm.allgather(spread))

    def norms(self, fields: np.ndarray) -> np.ndarray:
        """The L² norm of each field, given on the whole mesh along the last axis."""
        rows = fields.reshape(-1, fields.shape[-1])
        return np.sqrt(np.einsum("fn,nf->f", rows, self.mass_matrix @ rows.T)).reshape(fields.shape[:-1])
