"""A run as one pyadjoint block. Taping each operation would cost far more than the solve."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import firedrake.adjoint  # noqa: F401 (registers Firedrake's types with pyadjoint)
import numpy as np
import pyadjoint

from thermo_fd.arrays.operations import Sparse
from thermo_fd.arrays.runner import Arrays
from thermo_fd.errors import InputError
from thermo_fd.fem.exchange.bridge import Function
from thermo_fd.fem.exchange.meshes import FiredrakeMesh
from thermo_fd.stepping.runs import Requests, Run, Solver, Values

Tape: TypeAlias = Any


@contextmanager
def new_tape() -> Iterator[Tape]:
    """Annotate onto a tape of its own, and leave the caller's tape and switch as they were."""
    was_annotating = pyadjoint.annotate_tape()
    with pyadjoint.set_working_tape() as tape:
        if not was_annotating:
            pyadjoint.continue_annotation()
        try:
            yield tape
        finally:
            if not was_annotating:
                pyadjoint.pause_annotation()


class SolveBlock(pyadjoint.Block):
    """From the controls to a list of outputs. Subclasses say how what is observed becomes outputs.

    A control is an AdjFloat, or a Function that a `Bridge` can read. The block is taped only while annotation is on.
    `after_solve` is shown each run, also those that the tape makes when it is replayed.
    A `mesh` is taped only so that a derivative by its shape is refused, where it would be silently incomplete.
    """

    def __init__(
        self,
        solver: Solver,
        values: Values,
        controls: Mapping[str, Function],
        requests: Requests,
        after_solve: Callable[[Run], None] | None = None,
        mesh: FiredrakeMesh | None = None,
    ) -> None:
        super().__init__()
        self._after_solve = after_solve
        self._solver, self._values, self._names, self._requests = solver, values, list(controls), requests
        self._space, self._bridges = solver.space, solver.discretisation.bridges
        self._run: Run | None = None
        with pyadjoint.stop_annotating():
            self.results = self._solve(list(controls.values()))
        if pyadjoint.annotate_tape():
            for control in [*controls.values(), *([] if mesh is None else [mesh])]:
                self.add_dependency(control)
            pyadjoint.get_working_tape().add_block(self)
            for result in self.results:
                self.add_output(result.create_block_variable())

    def _wrap(self, observed: Arrays) -> list[Any]:
        raise NotImplementedError

    def _seeds(self, cotangents: Sequence[Any]) -> dict[int, np.ndarray]:
        raise NotImplementedError

    @property
    def run(self) -> Run:
        assert self._run is not None, "the last evaluation failed"
        return self._run

    def _require_fixed_mesh(self) -> None:
        for mesh in self.get_dependencies()[len(self._names) :]:
            if mesh.is_control_dependent or mesh.tlm_value is not None:
                raise InputError(
                    "mesh: a control moves its coordinates, and the solve has no derivative by its shape. "
                    "Make a Simulation for each shape, and take differences."
                )

    def _local(self, inputs: Iterable[Any]) -> Values:
        self._require_fixed_mesh()
        pairs = zip(self._names, inputs, strict=False)
        return {name: self._space.local_part(name, self._bridges.array(x)) for name, x in pairs if x is not None}

    def _solve(self, inputs: Sequence[Any]) -> list[Any]:
        self._run = None  # frees the old steps before the new ones are stored
        self._point = self._whole(inputs)
        self._run = Run(self._solver, {**self._values, **self._local(inputs)}, self._requests, self._names)
        if self._after_solve:
            self._after_solve(self._run)
        return self._wrap(self._run.values)

    def _whole(self, inputs: Sequence[Any]) -> Arrays:
        return [np.array(self._bridges.array(control)) for control in inputs[: len(self._names)]]

    def _run_at(self, inputs: Sequence[Any]) -> Run:
        """A tape can be restored to an earlier point with no new evaluation, as after an optimiser's rejected step."""
        if self._run is None or not all(map(np.array_equal, self._point, self._whole(inputs))):
            self._solve(inputs)
        return self.run

    def _directions(self) -> Values:
        return self._local(variable.tlm_value for variable in self.get_dependencies())

    def _cofunctions(self, gradient: Mapping[str, Any]) -> list[Any]:
        whole = (self._space.whole_sum(name, part[0]) if np.ndim(part) else part for name, part in gradient.items())
        self._require_fixed_mesh()
        return [*map(self._bridges.cotangent, whole, (variable.output for variable in self.get_dependencies())), None]

    def prepare_recompute_component(self, inputs: Any, relevant_outputs: Any) -> list[Any]:
        return self._solve(inputs)

    def prepare_evaluate_tlm(self, inputs: Any, tlm_inputs: Any, relevant_outputs: Any) -> list[Any]:
        return self._wrap(self._run_at(inputs).tangent(self._directions()))

    def prepare_evaluate_adj(self, inputs: Any, adj_inputs: Any, relevant_dependencies: Any) -> list[Any]:
        return self._cofunctions(self._run_at(inputs).adjoint(self._seeds(adj_inputs)))

    def prepare_evaluate_hessian(self, inputs: Any, hessian_inputs: Any, adj_inputs: Any, relevant: Any) -> list[Any]:
        if all(cotangent is None for cotangent in adj_inputs):
            raise RuntimeError("Call derivative() before hessian(): pyadjoint builds the one on the other.")
        run = self._run_at(inputs)
        return self._cofunctions(run.hessian(self._directions(), *map(self._seeds, (adj_inputs, hessian_inputs))))

    def recompute_component(self, inputs: Any, block_variable: Any, idx: int, prepared: list[Any]) -> Any:
        return prepared[idx]

    def evaluate_tlm_component(self, inputs: Any, seeds: Any, block_variable: Any, idx: int, prepared: Any) -> Any:
        return prepared[idx]

    evaluate_adj_component = evaluate_tlm_component

    def evaluate_hessian_component(
        self, inputs: Any, seeds: Any, adj_inputs: Any, block_variable: Any, idx: int, relevant: Any, prepared: Any
    ) -> Any:
        return prepared[idx]


class NumbersBlock(SolveBlock):
    """One AdjFloat for each row of `weights`, which combines all the numbers observed, taken in order."""

    def __init__(self, weights: Sparse, *arguments: Any) -> None:
        self._weights = weights
        super().__init__(*arguments)

    def combined(self, observed: Arrays) -> np.ndarray:
        return self._weights @ np.concatenate(observed, axis=None)

    def _wrap(self, observed: Arrays) -> list[Any]:
        return [pyadjoint.AdjFloat(number) for number in self.combined(observed)]

    def _seeds(self, cotangents: Sequence[Any]) -> dict[int, np.ndarray]:
        observed = self.run.values
        flat = np.array([0.0 if seed is None else float(seed) for seed in cotangents]) @ self._weights
        parts = np.split(flat, np.cumsum([array.size for array in observed])[:-1])
        return {k: part.reshape(observed[k].shape) for k, part in enumerate(parts) if part.any()}


class FieldsBlock(SolveBlock):
    """One Function for each field at each instant. It takes one request, for all the fields."""

    def _wrap(self, observed: Arrays) -> list[Function]:
        states = self._space.gathered(self._space.as_share(observed[0]))
        return [self._bridges.home.function(field) for state in states for field in state]

    def _seeds(self, cotangents: Sequence[Any]) -> dict[int, np.ndarray]:
        seed = np.zeros(self.run.values[0].shape)
        for row, cotangent in zip(seed.reshape(len(cotangents), -1), cotangents, strict=True):
            if cotangent is not None:
                row[:] = self._space.as_share(self._bridges.home.array(cotangent)[self._space.numbers])
        return {0: seed}
