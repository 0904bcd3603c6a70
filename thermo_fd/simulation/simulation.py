"""A case that is set up once, and then solved or taped for any values."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, overload

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from numpy.typing import ArrayLike

from thermo_fd.analysis.accuracy.tolerance import choose_resolution
from thermo_fd.analysis.run import mass_doubts
from thermo_fd.doubts import Doubt
from thermo_fd.errors import InputError, require_type, warn
from thermo_fd.fem.exchange.bridge import Function, is_number, mesh_of
from thermo_fd.fem.exchange.importing import components
from thermo_fd.fem.exchange.meshes import FiredrakeMesh
from thermo_fd.fem.terms import Measure
from thermo_fd.inputs.case.casefile import CaseSource, load_case, with_resolution
from thermo_fd.model.case import Case
from thermo_fd.model.checks.conservation import water_warnings
from thermo_fd.model.checks.smoothness import derivative_warnings
from thermo_fd.model.geometry.given import on_cells
from thermo_fd.model.geometry.mesh import Original
from thermo_fd.results.summaries.accuracy import unmet_tolerance
from thermo_fd.simulation.solution import Fields, Solution, as_fields
from thermo_fd.simulation.values import Sorted, off_the_tape, sorted_values
from thermo_fd.simulation.walls import bare_number_warnings, wall_measure
from thermo_fd.stepping.runs import Run
from thermo_fd.stepping.tape import FieldsBlock, NumbersBlock, new_tape
from thermo_fd.workbench import AllFields, Comm, Quantities, Requests, Values, Workbench, comm_for, picking

# A quantity's name, or a function of one `Fields` for each time that returns a UFL form or a taped number.
Functional = str | Callable[..., Any]


def _numbers(value: Any, key: str, wanted: str) -> np.ndarray:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "fiub" or array.ndim > 1 or not array.size:
        raise InputError(f"{key}: expected {wanted}, but got {type(value).__name__}.")
    return array.astype(float)


class Simulation:
    """A case made ready to solve for any parameter values. Every rank of `comm` makes each call.

    `values` maps a parameter's name to a number or, for a field, to an array over `case.mesh.points`, a Function or
    a UFL expression. What it leaves out keeps the case's value.

    Args:
        case: A Case, the path of a case file, or a dict of its tables.
        comm: An mpi4py communicator. By default, all the ranks.

    Example:
        >>> simulation = thermo_fd.Simulation(thermo_fd.example("column"))
        >>> slow, fast = (simulation.solve({"A1": rate}).quantities["retained"] for rate in (0.1, 0.4))
        >>> slow < fast
        True
    """

    def __init__(self, case: CaseSource, comm: Comm = None) -> None:
        case = load_case(case)
        self.comm = comm_for(case, comm)
        self.case = case if case.settings.accuracy.tolerance is None else self._resolved(case)
        self._workbench = Workbench(self.case, self.comm)
        self._solver, self._bridges = self._workbench.solver, self._workbench.solver.discretisation.bridges
        self._warn([*water_warnings(self.case, self.case.parameters), *mass_doubts(self._workbench)])

    def _resolved(self, case: Case) -> Case:
        choice = choose_resolution(case, self.comm)
        self._warn(unmet_tolerance(choice))
        return with_resolution(case, choice.keys)

    def _warn(self, messages: Iterable[str | Doubt]) -> None:
        if self.comm.rank == 0:
            warn(messages)

    def _warn_of_health(self, run: Run) -> None:
        self._warn(ailment.message for ailment in run.ailments)

    @property
    def mesh(self) -> FiredrakeMesh:
        """The Firedrake mesh that Functions come on. It is the case's own, if that has one and is not refined."""
        return self._bridges.mesh

    def ds(self, name: str | int) -> Measure:
        """The UFL measure of a wall of `mesh`.

        Args:
            name: The wall's name, or its tag.

        Example:
            >>> from firedrake import assemble
            >>> simulation = thermo_fd.Simulation(thermo_fd.example("column"))
            >>> float(assemble(1 * simulation.ds("right")))
            1.0
        """
        require_type(name, (str, int, np.integer), "ds", "the name of a wall")
        return wall_measure(self.case, self.mesh, str(name))

    def function(self, array: ArrayLike) -> Function:
        """A P1 Function on `mesh`.

        Args:
            array: Its values at `case.mesh.points`.

        Example:
            >>> simulation = thermo_fd.Simulation(thermo_fd.example("column"))
            >>> float(simulation.function(simulation.case.mesh.points[:, 0]).dat.data_ro.max())
            10.0
        """
        return self._bridges.home.function(self._at_vertices(array, "function"))

    def array(self, function: Function) -> np.ndarray:
        """The values at `case.mesh.points`, with a column per component if there are any.

        Args:
            function: A Function, a UFL expression, or a Cofunction on P1 such as the derivative by a field.

        Example:
            >>> simulation = thermo_fd.Simulation(thermo_fd.example("column"))
            >>> simulation.array(simulation.solve().fields.u[0]).shape
            (101,)
        """
        with pyadjoint.stop_annotating():
            if isinstance(function, fd.Cofunction):
                if not (
                    is_number(function)
                    or function.ufl_function_space().ufl_element() == self._bridges.home.P1.ufl_element()
                ):
                    raise InputError("array: a Cofunction must be on P1.")
                return np.asarray(self._bridges.array(function))
            parts = components(function, "array")
            bridges = (self._bridges.to(mesh_of(part, "array") or self.mesh, "array") for part in parts)
            columns = [b.array(b.sampled("", part)[""]) for b, part in zip(bridges, parts, strict=True)]
        return np.column_stack(columns) if function.ufl_shape else columns[0]

    def _at_vertices(self, array: ArrayLike, key: str) -> np.ndarray:
        count = len(self.case.mesh.points)
        values = _numbers(array, key, f"an array of {count} numbers")
        if values.shape != (count,):
            raise InputError(f"{key}: expected a number for each of the {count} vertices, but got {values.size}.")
        return values

    def _as_arrays(self, values: Sorted) -> dict[str, Any]:
        return values.plain | {name: self._bridges.array(value) for name, value in values.tapeable.items()}

    def _untaped(self, values: Values | None) -> dict[str, Any]:
        with pyadjoint.stop_annotating():
            return self._as_arrays(sorted_values(self.case, self._bridges, values))

    @overload
    def solve(self, values: Values | None = None, time: float | None = None) -> Solution: ...

    @overload
    def solve(self, values: Values | None = None, *, time: Sequence[float]) -> list[Solution]: ...

    def solve(self, values: Values | None = None, time: Any = None) -> Solution | list[Solution]:
        """Solve, with no error bars.

        Args:
            values: As for the class.
            time: A time, or a list of them. By default, the end. A quantity with a time of its own is read at that.

        Returns:
            A Solution, or a list of them from one run.

        Example:
            >>> simulation = thermo_fd.Simulation(thermo_fd.example("column"))
            >>> [solution.time for solution in simulation.solve({"speed": 4}, time=[1, 2])]
            [1.0, 2.0]
        """
        case = self.case
        times = _numbers(case.time.end if time is None else time, "time", "a number or a list of numbers")
        instants, names = times.ravel().tolist(), list(case.quantities)
        read_at = [[q.time_within(t) for q in case.quantities.values()] for t in instants]
        distinct = np.unique(read_at)
        requests: Requests = [(AllFields(), instants), (Quantities(tuple(names)), distinct)]
        (states, numbers), ailments = self._workbench.observe(self._untaped(values), requests)
        self._warn(ailment.message for ailment in ailments)
        rows = numbers[distinct.searchsorted(read_at), range(len(names)), 0].tolist()
        found = [self._solution(*level) for level in zip(instants, rows, states, strict=True)]
        return found if times.ndim else found[0]

    def _solution(self, time: float, numbers: Sequence[float], state: np.ndarray) -> Solution:
        families, bridges = self.case.families, self._bridges
        by_name = dict(zip(families.fields, state, strict=True)) | families.as_users_see(state)
        fields = Original(cache(lambda: as_fields(families, time, list(map(bridges.home.function, state)), {})))
        quantities, points = dict(zip(self.case.quantities, numbers, strict=True)), self.case.mesh.points
        return Solution(
            time=time,
            quantities=quantities,
            points=points,
            theta=by_name["theta"],
            u=by_name["u"],
            v=by_name["v"],
            _by_name=by_name,
            _make_fields=fields,
        )

    def taped(self, functional: Functional, values: Values | None = None, times: Sequence[float] | None = None) -> Any:
        """Put the solve on the caller's working tape, if annotation is on.

        A gradient flows back through each Function, UFL expression and AdjFloat in `values`, and through the
        Functions that the case holds.

        Args:
            functional: The name of a quantity, or a function that returns a UFL form or a taped number.
                That function is given one `Fields` for each of `times`.
            values: As for the class.
            times: When the fields are read. By default, at the end.

        Returns:
            The functional, as a taped number.

        Example:
            >>> import pyadjoint
            >>> simulation = thermo_fd.Simulation(thermo_fd.example("column"))
            >>> with pyadjoint.set_working_tape():
            ...     _ = pyadjoint.continue_annotation()
            ...     rate = pyadjoint.AdjFloat(0.2)
            ...     retained = simulation.taped("retained", {"A1": rate})
            ...     reduced = pyadjoint.ReducedFunctional(retained, pyadjoint.Control(rate))
            ...     _ = pyadjoint.pause_annotation()
            >>> float(reduced.derivative()) > 0
            True
        """
        found = sorted_values(self.case, self._bridges, values)
        if pyadjoint.annotate_tape() and (lost := off_the_tape(self.case)):
            self._warn([f"No gradient flows back through {', '.join(lost)}: the case is solved on another mesh."])
        controls = {name: value for name, value in (values or {}).items() if name in found.tapeable}
        return self._on_tape(functional, found, controls, times)

    def reduced_functional(
        self,
        functional: Functional,
        parameters: Sequence[str],
        values: Values | None = None,
        times: Sequence[float] | None = None,
    ) -> pyadjoint.ReducedFunctional:
        """Tape the solve on a tape of its own.

        Args:
            functional: The name of a quantity, or a function that returns a UFL form or a taped number.
                That function is given one `Fields` for each of `times`.
            parameters: The names of the controls. Each is a Function in the R space, or in P1 for a field.
            values: As for the class.
            times: When the fields are read. By default, at the end.

        Returns:
            A pyadjoint.ReducedFunctional, with `derivative` and `hessian`.

        Example:
            >>> simulation = thermo_fd.Simulation(thermo_fd.example("column"))
            >>> (slope,) = simulation.reduced_functional("retained", ["A1"]).derivative()
            >>> float(slope.dat.data_ro[0]) > 0
            True
        """
        require_type(parameters, Iterable, "parameters", "a list of names")
        names = [parameters] if isinstance(parameters, str) else list(parameters)
        if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise InputError("parameters: name at least one, and none twice.")
        self.case.require_variable(names, "parameters")
        whole = {**self.case.parameters, **self._workbench.whole(self._untaped(values))}
        with pyadjoint.stop_annotating():
            given = {name: value for name, value in (values or {}).items() if isinstance(value, fd.Function)}
            controls = {
                name: given[name].copy(deepcopy=True)
                if name in given
                else self._bridges.home.function(whole[name], name)
                for name in names
            }
        with new_tape() as tape:
            tapeable = sorted_values(replace(self.case, given={}), self._bridges, controls).tapeable
            plain = {name: value for name, value in whole.items() if name not in map(on_cells, names)}
            result = self._on_tape(functional, Sorted(plain, tapeable), controls, times)
            # By default an optimiser would get a scalar's derivative divided by the volume of the domain.
            riesz = [pyadjoint.Control(c, riesz_map="l2" if is_number(c) else None) for c in controls.values()]
            return pyadjoint.ReducedFunctional(result, riesz, tape=tape)

    def _on_tape(self, functional: Functional, values: Sorted, controls: Mapping[str, Any], times: Any) -> Any:
        case, checked = self.case, self._workbench.checked
        if not (isinstance(functional, str) or callable(functional)) or isinstance(functional, ufl.Form):
            raise InputError("functional: expected the name of a quantity, or a function of the fields.")
        instants = None if times is None else _numbers(times, "times", "a list of numbers").ravel().tolist()
        with pyadjoint.stop_annotating():
            whole = {**case.parameters, **self._workbench.whole(self._as_arrays(values))}
        arguments = self._solver, self._workbench.local(values.plain), values.tapeable
        if isinstance(functional, str):
            case.require_quantities([functional], "functional")
            if instants is not None and len(instants) != 1:
                raise InputError("times: a quantity is read at one time. Pass a function to combine several.")
            self._warn(derivative_warnings(case, whole, controls, case.expressions_of([functional])))
            requests, picks = picking([functional], instants or [case.time_of(functional)])
            return NumbersBlock(picks, *arguments, checked(requests), self._warn_of_health, self.mesh).results[0]
        self._warn(derivative_warnings(case, whole, controls, []))
        instants, count = instants or [case.time.end], len(case.families.fields)
        results = FieldsBlock(*arguments, checked([(AllFields(), instants)]), self._warn_of_health, self.mesh).results
        fields = [as_fields(case.families, t, results[k * count :][:count], controls) for k, t in enumerate(instants)]
        return self._evaluated(functional, fields)

    def _evaluated(self, functional: Callable[..., Any], fields: Sequence[Fields]) -> Any:
        """The forms that it assembles itself are found on the tape."""
        blocks = pyadjoint.get_working_tape().get_blocks()
        earlier, result = len(blocks), functional(*fields)
        forms = [
            form
            for form in (result, *(getattr(b, "form", None) for b in blocks[earlier:]))
            if isinstance(form, ufl.Form)
        ]
        self._warn(bare_number_warnings(self.case, self._bridges.own_mesh, forms))
        result = fd.assemble(result) if isinstance(result, ufl.Form) and not result.arguments() else result
        wanted = "it to return a number or an integral, such as f.u[0] * dx"
        require_type(result, (float, pyadjoint.OverloadedType), "functional", wanted)
        if isinstance(result, fd.Function):
            raise InputError(f"functional: expected {wanted}, but it returned a field.")
        return result

    def mollified_gradient(self, field: np.ndarray) -> np.ndarray:
        """∇δ of a field: its gradient, averaged by the case's [mollifier].

        Args:
            field: Values at `case.mesh.points`, a Function or a UFL expression.

        Returns:
            An array with one row per axis.

        Example:
            >>> case = thermo_fd.load_case(thermo_fd.example("column"), {"mollifier.radius": 1})
            >>> simulation = thermo_fd.Simulation(case)
            >>> simulation.mollified_gradient(simulation.case.mesh.points[:, 0]).shape
            (1, 101)
        """
        if self.case.mollifier is None:
            raise InputError("mollifier: the case has none.")
        values = self.array(field) if isinstance(field, ufl.core.expr.Expr) else self._at_vertices(field, "field")
        return self._workbench.mollified_gradient(values)
