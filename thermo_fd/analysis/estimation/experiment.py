"""One case with the data that it should explain: its predictions, and their Jacobian."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import sparse

from thermo_fd.analysis.estimation.averaging import averaging_rule
from thermo_fd.analysis.estimation.variables import Variable
from thermo_fd.errors import ComputationError
from thermo_fd.model.checks.health import Ailment, Breakdown
from thermo_fd.model.settings.observations import Observations
from thermo_fd.workbench import Observed, Recording, Values, Workbench, observable_of

# An unstable solve is tried again with its steps cut into this many parts, in turn.
_SUBDIVISIONS = (1, 4, 16, 64)

Solve = TypeVar("Solve", Observed, Recording)


class Memory(Protocol):
    """Keeps what was computed, so that a fit which is started again gets back to where it was at once."""

    def recall(self, what: object, point: np.ndarray, compute: Callable[[], np.ndarray]) -> np.ndarray: ...


class NoMemory:
    def recall(self, what: object, point: np.ndarray, compute: Callable[[], np.ndarray]) -> np.ndarray:
        return compute()


class Experiment:
    """After a solve, `solved_by` is the stable workbench, and `instability` what was wrong with the case's own."""

    def __init__(self, bench: Workbench, data: Sequence[Observations], variables: Iterable[Variable]) -> None:
        self.bench, self.case, self.data = bench, bench.case, data
        self.variables = [variable for variable in variables if variable.name in bench.case.parameters]
        self._shapes = {variable.name: variable.shapes(bench.case.mesh.points) for variable in self.variables}
        rules = [averaging_rule(bench.case, rows) for rows in data]
        self._requests = [
            (observable_of(rows.source, rule.points), rule.times) for rows, rule in zip(data, rules, strict=True)
        ]
        self._weights = sparse.block_diag([rule.weights for rule in rules], "csr")
        self._benches = {1: bench}
        self._recording: Recording | None = None
        self._recorded_at = np.empty(0)
        self.solved_by, self.retries = bench, 0
        self.instability: Ailment | None = None
        self.ailments: list[Ailment] = []

    def _spread(self, variable: Variable, entries: np.ndarray) -> Any:
        shapes = self._shapes[variable.name]
        return float(entries[0]) if shapes is None else shapes @ entries

    def values(self, z: np.ndarray) -> Values:
        return {variable.name: self._spread(variable, variable.value(z)) for variable in self.variables}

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
        return self._weights @ np.concatenate(observed, axis=None)

    def observed_on(self, bench: Workbench, values: Values) -> Observed:
        return bench.observe(values, self._requests)

    def predict(self, z: np.ndarray, taped: bool) -> np.ndarray:
        """The model's value for each row of each file. If it is `taped`, a Jacobian there needs no new solve."""
        values, self._recording = self.values(z), None
        if self.variables and taped:
            recording = self._stably(lambda bench: bench.record(values, list(values), self._requests, self._weights))
            model, self._recording, self._recorded_at = recording.values, recording, z.copy()
        else:
            model = self.rows_from(self._stably(lambda bench: self.observed_on(bench, values)).arrays)
        if not np.isfinite(model).all():
            raise ComputationError("An observed value is undefined or infinite in the model.")
        return model

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """By tangent sweeps, or by adjoint ones if there are fewer rows than unknowns."""
        result = np.zeros((self._weights.shape[0], len(z)))
        if self.variables and (self._recording is None or not np.array_equal(z, self._recorded_at)):
            self.predict(z, taped=True)
        if (recording := self._recording) is None:
            return result
        if len(result) < sum(variable.size for variable in self.variables):
            for row, seed in zip(result, np.eye(len(result)), strict=True):
                gradient = recording.gradient(seed)
                for variable in self.variables:
                    shapes, part = self._shapes[variable.name], gradient[variable.name]
                    row[variable.entries] = (part if shapes is None else part @ shapes) * variable.slope(z)
        else:
            moves = [{v.name: self._spread(v, entries)} for v in self.variables for entries in np.diag(v.slope(z))]
            result[:, np.r_[tuple(variable.entries for variable in self.variables)]] = recording.jacobian(moves)
        return result
