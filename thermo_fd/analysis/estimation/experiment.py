"""One case with the data that it should explain: its predictions, and their Jacobian."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import sparse

from thermo_fd.analysis.estimation.averaging import averaging_rule
from thermo_fd.analysis.estimation.variables import Variable, names_read
from thermo_fd.errors import ComputationError
from thermo_fd.inputs.case.curves import OWN_EXPERIMENT
from thermo_fd.model.case import Case, Time
from thermo_fd.model.checks.health import Ailment, Breakdown
from thermo_fd.model.settings.observations import Observations
from thermo_fd.workbench import Comm, Observed, Recording, Values, Workbench, observable_of

# An unstable solve is tried again with its steps cut into this many parts, in turn.
_SUBDIVISIONS = (1, 4, 16, 64)
# Tables in which experiments may differ and still share a workbench.
_NOT_STRUCTURE = ("parameters", "experiments", "observations", OWN_EXPERIMENT)

Solve = TypeVar("Solve", Observed, Recording)


class Memory(Protocol):
    """Keeps what was computed, so that a fit which is started again gets back to where it was at once."""

    def recall(self, what: object, point: np.ndarray, compute: Callable[[], np.ndarray]) -> np.ndarray: ...


class NoMemory:
    def recall(self, what: object, point: np.ndarray, compute: Callable[[], np.ndarray]) -> np.ndarray:
        return compute()


def _structure(case: Case) -> Hashable:
    """The same for cases that differ only in their time steps, and in numbers that may vary."""
    tables = {name: table for name, table in case.written.items() if name not in _NOT_STRUCTURE}
    curves = [(curve.knots.tobytes(), curve.values.tobytes()) for curve in case.vocabulary.curves.values()]
    fixed = [case.parameters.get(name) for name in case.structural]
    mesh = case.mesh.divisions, case.mesh.cell_count, case.averaged_jumps, case.species
    tallied = [(source.data.key, source.flux and vars(source.flux)) for source in case.settings.tallied]
    return repr((tables, list(case.parameters), fixed, mesh, tallied, sorted(case.families.readable))), *curves


class Benches:
    """Gives cases of one structure the same workbench, so that its forms are built and compiled once."""

    def __init__(self) -> None:
        self._known: dict[Hashable, dict[Time, Workbench]] = {}

    def __call__(self, case: Case, comm: Comm) -> Workbench:
        timed = self._known.setdefault(_structure(case), {})
        if case.time not in timed:
            timed[case.time] = next(iter(timed.values())).with_time(case.time) if timed else Workbench(case, comm)
        return timed[case.time]


class Experiment:
    """`bench` may be shared with other experiments. `fixed` has the parameters in which `case` differs from its case.

    `variables` are those that the model's values depend on, and `columns` their entries in z.
    After a solve, `solved_by` is the stable workbench, and `instability` what was wrong with the case's own.
    """

    def __init__(
        self, bench: Workbench, data: Sequence[Observations], variables: Iterable[Variable], case: Case | None = None
    ) -> None:
        self.bench, self.case, self.data, self.name = bench, bench.case, data, data[0].source.experiment
        usual = bench.case.parameters
        self.fixed = {n: value for n, value in (case or bench.case).parameters.items() if usual.get(n, value) != value}
        if self.fixed:
            self.case = replace(bench.case, parameters={**usual, **self.fixed})
        read = names_read(self.case, data)
        self.variables = [
            v for v in variables if (not v.unknown.each or v.experiment == self.name) and v.parameter in read
        ]
        self.columns = np.r_[(slice(0), *(variable.entries for variable in self.variables))].astype(int)
        self._shapes = {variable.name: variable.shapes(bench.case.mesh.points) for variable in self.variables}
        rules = [averaging_rule(bench.case, rows) for rows in data]
        self.requests = [
            (observable_of(rows.source, points), times)
            for rows, rule in zip(data, rules, strict=True)
            for times, points in rule.grids
        ]
        self.weights = sparse.block_diag([rule.weights for rule in rules], "csr")
        self._benches = {1: bench}
        self._recording: Recording | None = None
        self._recorded_at = np.empty(0)
        self.solved_by, self.retries = bench, 0
        self.instability: Ailment | None = None
        self.ailments: list[Ailment] = []

    def _spread(self, variable: Variable, entries: np.ndarray) -> Any:
        shapes = self._shapes[variable.name]
        return float(entries[0]) if shapes is None else shapes @ entries

    def fitted(self, z: np.ndarray) -> Values:
        return {variable.parameter: self._spread(variable, variable.value(z)) for variable in self.variables}

    def values(self, z: np.ndarray) -> Values:
        """What its workbench is to be given."""
        return {**self.fixed, **self.fitted(z)}

    def by_file(self, array: np.ndarray) -> list[np.ndarray]:
        return np.split(array, np.cumsum([len(rows.times) for rows in self.data])[:-1])

    def _stably(self, solve: Callable[[Workbench], Solve]) -> Solve:
        self.instability, time = None, self.bench.case.time
        for parts in _SUBDIVISIONS:
            if parts not in self._benches:
                self._benches[parts] = self.bench.with_time(replace(time, subdivisions=time.subdivisions * parts))
            try:
                found = solve(self._benches[parts])
                if not (unstable := [ailment for ailment in found.ailments if ailment.unstable]):
                    self.solved_by, self.ailments = self._benches[parts], found.ailments
                    self.retries += parts > 1
                    return found
            except Breakdown as error:
                if not (unstable := [ailment for ailment in error.ailments if ailment.cause]):
                    raise
            self.instability = self.instability or unstable[0]
        raise ComputationError(unstable[0].message)

    def rows_from(self, observed: Sequence[np.ndarray]) -> np.ndarray:
        return self.weights @ np.concatenate(observed, axis=None)

    def observed_on(self, bench: Workbench, values: Values) -> Observed:
        return bench.observe(values, self.requests)

    def predict(self, z: np.ndarray, taped: bool) -> np.ndarray:
        """The model's value for each row of each file. If it is `taped`, a Jacobian there needs no new solve."""
        values, varied, self._recording = self.values(z), [variable.parameter for variable in self.variables], None
        if varied and taped:
            recording = self._stably(lambda bench: bench.record(values, varied, self.requests, self.weights))
            model, self._recording, self._recorded_at = recording.values, recording, z[self.columns]
        else:
            model = self.rows_from(self._stably(lambda bench: self.observed_on(bench, values)).arrays)
        if not np.isfinite(model).all():
            raise ComputationError("An observed value is undefined or infinite in the model.")
        return model

    def _recorded(self, z: np.ndarray) -> Recording:
        if self._recording is None or not np.array_equal(z[self.columns], self._recorded_at):
            self.predict(z, taped=True)
        assert self._recording is not None, "it has no variables"
        return self._recording

    def tangents(self, z: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The Jacobian times these columns, which have an entry for each of z."""
        found, moving = np.zeros((self.weights.shape[0], directions.shape[1])), directions[self.columns].any(axis=0)
        if moving.any():
            moves = [
                {v.parameter: self._spread(v, v.slope(z) * d[v.entries]) for v in self.variables if d[v.entries].any()}
                for d in directions.T[moving]
            ]
            found[:, moving] = self._recorded(z).jacobian(moves)
        return found

    def gradients(self, z: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """The Jacobian's transpose times these columns, which have an entry for each row."""
        found = np.zeros((len(z), seeds.shape[1]))
        for k in np.flatnonzero(seeds.any(axis=0)) if self.variables else ():
            gradient = self._recorded(z).gradient(seeds[:, k])
            for variable in self.variables:
                shapes, part = self._shapes[variable.name], gradient[variable.parameter]
                found[variable.entries, k] = (part if shapes is None else part @ shapes) * variable.slope(z)
        return found

    def block(self, z: np.ndarray) -> np.ndarray:
        """The Jacobian's own `columns`: by tangent sweeps, or by adjoint ones if there are fewer rows than those."""
        if self.weights.shape[0] < len(self.columns):
            return self.gradients(z, np.eye(self.weights.shape[0]))[self.columns].T
        return self.tangents(z, 1.0 * (np.arange(len(z))[:, None] == self.columns))

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        found = np.zeros((self.weights.shape[0], len(z)))
        found[:, self.columns] = self.block(z)
        return found
