"""The weighted residuals of all the experiments, and their Jacobian."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from thermo_fd.analysis.estimation.experiment import Experiment, Memory, NoMemory
from thermo_fd.analysis.estimation.noise import Noise, Series, differences
from thermo_fd.analysis.estimation.variables import Variable
from thermo_fd.workbench import Workbench


class Misfit:
    """Remembers its last point, since an optimiser asks for the Jacobian where it just asked for the residuals.

    `noise` has each file's, and the residuals are whitened by it. `offset` is added to the predictions.
    """

    def __init__(
        self, experiments: Sequence[Experiment], variables: Sequence[Variable], memory: Memory | None = None
    ) -> None:
        self.experiments, self.variables, self.memory = experiments, variables, memory or NoMemory()
        self.data = [rows for experiment in experiments for rows in experiment.data]
        self.series, self.noise = list(map(Series, self.data)), [Noise()] * len(self.data)
        self.roughness = linalg.block_diag(*(variable.roughness() for variable in variables))
        self.bounds = tuple(
            np.concatenate([np.full(v.size, v.scaled(getattr(v.unknown, end))) for v in variables])
            for end in ("lower", "upper")
        )
        self.offset: np.ndarray | float = 0.0
        self.solves = 0
        self._last: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def on(self, change: Callable[[Workbench], Workbench]) -> Misfit:
        """The same misfit at another resolution."""
        other = Misfit(
            [Experiment(change(e.bench), e.data, self.variables) for e in self.experiments], self.variables, self.memory
        )
        other.noise = self.noise
        return other

    @property
    def resolution(self) -> str:
        return repr([(len(e.case.mesh.points), e.case.time, e.case.averaged_jumps) for e in self.experiments])

    def by_file(self, array: np.ndarray) -> list[np.ndarray]:
        return np.split(array, np.cumsum([len(rows.times) for rows in self.data])[:-1])

    def _at(self, kind: str, z: np.ndarray, compute: Callable[[Experiment], np.ndarray]) -> np.ndarray:
        if kind not in self._last or not np.array_equal(self._last[kind][0], z):
            self.solves += kind == "predictions"
            found = self.memory.recall(
                (kind, self.resolution), z, lambda: np.concatenate(list(map(compute, self.experiments)))
            )
            self._last[kind] = z.copy(), found
        return self._last[kind][1]

    def predictions(self, z: np.ndarray, taped: bool = True) -> np.ndarray:
        return self._at("predictions", z, lambda experiment: experiment.predict(z, taped)) + self.offset

    def weighted(self, z: np.ndarray, taped: bool = True) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each file, the residuals before they are whitened, and their derivatives by the model's values."""
        found = []
        for rows, model in zip(self.data, self.by_file(self.predictions(z, taped)), strict=True):
            difference, slope = differences(rows, model)
            counts = rows.weights * ~(rows.censored & (difference < 0))
            found.append((counts * difference, counts * slope))
        return found

    def weighted_jacobians(self, z: np.ndarray) -> list[np.ndarray]:
        slopes = [slope for _, slope in self.weighted(z)]
        return [s[:, None] * part for s, part in zip(slopes, self.by_file(self.model_jacobian(z)), strict=True)]

    def model_jacobian(self, z: np.ndarray) -> np.ndarray:
        return self._at("jacobian", z, lambda experiment: experiment.jacobian(z))

    def _whitened(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(
            [s.whitened(part, noise) for s, part, noise in zip(self.series, parts, self.noise, strict=True)]
        )

    def residuals(self, z: np.ndarray, taped: bool = True) -> np.ndarray:
        """It is cheaper not `taped`, where no Jacobian will be wanted."""
        return self._whitened([residual for residual, _ in self.weighted(z, taped)])

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        return self._whitened(self.weighted_jacobians(z))
