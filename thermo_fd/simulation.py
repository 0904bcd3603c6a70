"""The solver for scripts: parameter values in; outputs, or a pyadjoint ReducedFunctional, out."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl

from thermo_fd.errors import InputError, nearest, warn
from thermo_fd.model.case import Case
from thermo_fd.model.checks.smoothness import derivative_warnings
from thermo_fd.model.fields import COLLOID
from thermo_fd.sweeps.runs import Run
from thermo_fd.sweeps.tape import FieldsBlock, Function, NumbersBlock, new_tape
from thermo_fd.workbench import AllFields, Comm, Values, Workbench, picking, quantity_request


def _named(by_name: Mapping[str, Any], name: str) -> Any:
    if name not in by_name:
        raise InputError(f"There is no field '{name}'. {nearest(str(name), by_name)}")
    return by_name[name]


@dataclass(frozen=True, eq=False)
class Solution:
    """The quantities and the fields at one time. `u` and `v` have one row per species.

    Any field or family is also there by its name, as in solution["salt"] or solution["strained1"].
    """

    time: float
    quantities: dict[str, float]
    points: np.ndarray
    theta: np.ndarray
    u: np.ndarray
    v: np.ndarray
    _by_name: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)

    def __getitem__(self, name: str) -> np.ndarray:
        return _named(self._by_name, name)


@dataclass(frozen=True, eq=False)
class Fields:
    """The solution at one time as Firedrake Functions, with the controls, for use in UFL.

    Any field or family is also there by its name, as in fields["salt"].
    """

    time: float
    theta: Function
    u: tuple[Function, ...]
    v: tuple[Function, ...]
    controls: Mapping[str, Function]
    _by_name: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __getitem__(self, name: str) -> Any:
        return _named(self._by_name, name)


def _fields(case: Case, time: float, functions: Sequence[Function], controls: Mapping[str, Function]) -> Fields:
    by_name = dict(zip(case.families.fields, functions, strict=True))
    by_name |= {f.name: tuple(functions[case.families.rows[f.name]]) for f in case.families.of_kind(*COLLOID)}
    return Fields(time, by_name["theta"], by_name["u"], by_name["v"], controls, by_name)


class Simulation:
    """A case made ready to solve for any parameter values. Every rank of `comm` makes each call.

    `values` maps parameter names to numbers, or to arrays over `case.mesh.points` for a field.
    What it leaves out keeps the case's value.
    """

    def __init__(self, case: Case, comm: Comm = None) -> None:
        self._workbench = Workbench(case, comm)
        self.case, self.comm, self._solver = case, self._workbench.comm, self._workbench.solver

    def _warn(self, messages: Iterable[str]) -> None:
        if self.comm.rank == 0:
            warn(messages)

    def _warn_of_health(self, run: Run) -> None:
        self._warn(ailment.message for ailment in run.ailments)

    def solve(self, values: Values | None = None, time: float | None = None) -> Solution:
        """Solve up to `time`, by default the end. A quantity with a time of its own is read at that."""
        case = self.case
        time = case.time.end if time is None else time
        times = [time if quantity.time is None else quantity.time for quantity in case.quantities.values()]
        requests, picks = quantity_request(list(case.quantities), times)
        (states, numbers), ailments = self._workbench.observe(values, [(AllFields(), time), *requests])
        self._warn(ailment.message for ailment in ailments)
        quantities = dict(zip(case.quantities, numbers.ravel()[picks].tolist(), strict=True))
        by_name = dict(zip(case.families.fields, states[0], strict=True)) | case.families.as_users_see(states[0])
        return Solution(time, quantities, case.mesh.points, by_name["theta"], by_name["u"], by_name["v"], by_name)

    def reduced_functional(
        self,
        functional: str | Callable[..., Any],
        parameters: Sequence[str],
        values: Values | None = None,
        times: Sequence[float] | None = None,
    ) -> pyadjoint.ReducedFunctional:
        """Tape the solve, and return a `pyadjoint.ReducedFunctional` of the named parameters.

        `functional` is the name of a quantity, or a function that returns a UFL form or a taped number.
        That function is given one `Fields` for each of `times`, by default just the end.
        """
        local, controls = self._workbench.controls(values, parameters)
        with new_tape() as tape:
            result = self._on_tape(functional, local, controls, times)
            return pyadjoint.ReducedFunctional(result, [pyadjoint.Control(c) for c in controls.values()], tape=tape)

    def _on_tape(
        self,
        functional: str | Callable[..., Any],
        values: Values,
        controls: Mapping[str, Function],
        times: Sequence[float] | None,
    ) -> Any:
        case, checked = self.case, self._workbench.checked
        if isinstance(functional, str):
            case.require_quantities([functional], "functional")
            if times is not None and len(times) != 1:
                raise InputError("times: a quantity is read at one time. Pass a function to combine several.")
            self._warn(derivative_warnings(case, values, controls, [case.quantities[functional].expression]))
            requests, picks = picking([functional], [case.time_of(functional)] if times is None else times)
            return NumbersBlock(picks, self._solver, values, controls, checked(requests), self._warn_of_health).results[
                0
            ]
        self._warn(derivative_warnings(case, values, controls, []))
        instants, count = [case.time.end] if times is None else list(times), len(case.families.fields)
        block = FieldsBlock(self._solver, values, controls, checked([(AllFields(), instants)]), self._warn_of_health)
        result = functional(
            *[_fields(case, t, block.results[k * count :][:count], controls) for k, t in enumerate(instants)]
        )
        return fd.assemble(result) if isinstance(result, ufl.Form) else result

    def mollified_gradient(self, field: np.ndarray) -> np.ndarray:
        """∇δ of a field given at `case.mesh.points`, with one row per axis."""
        if self.case.mollifier is None:
            raise InputError("mollifier: the case has none.")
        return self._workbench.mollified_gradient(np.asarray(field, dtype=float))
