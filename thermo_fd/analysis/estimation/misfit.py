"""The weighted residuals of all the experiments, and their Jacobian."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import linalg

from thermo_fd.analysis.estimation.campaign.blocks import Blocks
from thermo_fd.analysis.estimation.campaign.team import Team
from thermo_fd.analysis.estimation.experiment import Experiment, Memory, NoMemory
from thermo_fd.analysis.estimation.noise import Noise, Series, weighted
from thermo_fd.analysis.estimation.variables import Variable
from thermo_fd.workbench import Workbench

Item = TypeVar("Item")


def _predicted(experiment: Experiment, asked: tuple[np.ndarray, bool]) -> tuple[np.ndarray, int]:
    return experiment.predict(*asked), experiment.retries


def _differentiated(experiment: Experiment, z: np.ndarray) -> tuple[np.ndarray, int]:
    return experiment.block(z), experiment.retries


def _tangents(experiment: Experiment, asked: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return experiment.tangents(*asked)


def _gradients(experiment: Experiment, asked: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return experiment.gradients(*asked)


class Misfit:
    """Remembers its last point, since an optimiser asks for the Jacobian where it just asked for the residuals.

    An experiment is solved again only if a variable that it reads has moved.
    `noise` has each file's, and the residuals are whitened by it. `offset` is added to the predictions.
    """

    def __init__(
        self,
        experiments: Sequence[Experiment],
        variables: Sequence[Variable],
        memory: Memory | None = None,
        team: Team | None = None,
    ) -> None:
        self.experiments, self.variables = experiments, variables
        self.memory, self.team = memory or NoMemory(), team or Team()
        self.data = [rows for experiment in experiments for rows in experiment.data]
        self.rows = sum(len(rows.times) for rows in self.data)
        self.series, self.noise = list(map(Series, self.data)), [Noise()] * len(self.data)
        self.roughness = linalg.block_diag(*(variable.roughness() for variable in variables))
        self.bounds = tuple(
            np.concatenate([np.full(v.size, v.scaled(getattr(v.unknown, end))) for v in variables])
            for end in ("lower", "upper")
        )
        self.offset: np.ndarray | float = 0.0
        self.solves = 0
        self._last: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._own_last: dict[tuple[str, int], tuple[bytes, np.ndarray]] = {}

    def of(self, experiments: Sequence[Experiment]) -> Misfit:
        """The same misfit, with these in the place of its experiments."""
        other = Misfit(experiments, self.variables, self.memory, self.team)
        other.noise = self.noise
        return other

    def on(self, change: Callable[[Workbench], Workbench]) -> Misfit:
        """The same misfit at another resolution."""
        changed = {bench: change(bench) for bench in dict.fromkeys(e.bench for e in self.experiments)}
        return self.of([Experiment(changed[e.bench], e.data, e.variables, e.case) for e in self.experiments])

    def each(
        self, function: Callable[[Experiment, Any], Item], arguments: Mapping[int, Any], label: str = ""
    ) -> dict[int, Item]:
        """The function of each of these experiments and its argument, perhaps in another process."""
        return self.team.map(function, {k: (self.experiments[k], given) for k, given in arguments.items()}, label)

    @cached_property
    def resolution(self) -> str:
        """Stored solves are filed under it. So what came after a release is added only where a case has it."""
        found: list[Any] = [(len(e.case.mesh.points), e.case.time, e.case.averaged_jumps) for e in self.experiments]
        found += [e.case.species for e in self.experiments if "sizes" in e.case.resolved]
        return repr(found + [variable.name for variable in self.variables if variable.unknown.each])

    def by_file(self, array: np.ndarray) -> list[np.ndarray]:
        return np.split(array, np.cumsum([len(rows.times) for rows in self.data])[:-1])

    def by_experiment(self, by_file: Sequence[Item]) -> list[list[Item]]:
        items = iter(by_file)
        return [[next(items) for _ in experiment.data] for experiment in self.experiments]

    def _own(self, kind: str, z: np.ndarray, compute: Callable[[Experiment, Any], Any], asked: Any) -> list[np.ndarray]:
        """Each experiment's array."""
        points = [z[experiment.columns].tobytes() for experiment in self.experiments]
        moved = [k for k, point in enumerate(points) if self._own_last.get((kind, k), [None])[0] != point]
        for k, (array, retries) in self.each(compute, dict.fromkeys(moved, asked)).items():
            self._own_last[kind, k], self.experiments[k].retries = (points[k], array), retries
        return [self._own_last[kind, k][1] for k in range(len(points))]

    def _at(self, kind: str, z: np.ndarray, compute: Callable[[], np.ndarray]) -> np.ndarray:
        if kind not in self._last or not np.array_equal(self._last[kind][0], z):
            self.solves += kind == "predictions"
            found = self.memory.recall((kind, self.resolution), z, compute)
            self._last[kind] = z.copy(), found
        return self._last[kind][1]

    def predictions(self, z: np.ndarray, taped: bool = True) -> np.ndarray:
        kind = "predictions"
        return self._at(kind, z, lambda: np.concatenate(self._own(kind, z, _predicted, (z, taped)))) + self.offset

    def weighted(self, z: np.ndarray, taped: bool = True) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each file, the residuals before they are whitened, and their derivatives by the model's values."""
        return list(map(weighted, self.data, self.by_file(self.predictions(z, taped))))

    def model_blocks(self, z: np.ndarray) -> Blocks:
        """It is stored as one matrix if that has no gaps, as releases always did, and else block after block."""
        columns = [experiment.columns for experiment in self.experiments for _ in experiment.data]
        axis = 0 if all(len(own) == len(z) for own in columns) else None
        stored = self._at("jacobian", z, lambda: np.concatenate(self._own("jacobian", z, _differentiated, z), axis))
        if stored.ndim == 2:
            return Blocks(
                [part[:, own] for part, own in zip(self.by_file(stored), columns, strict=True)], columns, len(z)
            )
        shapes = [(len(rows.times), len(own)) for rows, own in zip(self.data, columns, strict=True)]
        parts = np.split(stored, np.cumsum(np.prod(shapes, axis=1))[:-1])
        return Blocks([part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)], columns, len(z))

    def weighted_blocks(self, z: np.ndarray) -> Blocks:
        slopes, model = [slope for _, slope in self.weighted(z)], self.model_blocks(z)
        return model.with_parts([slope[:, None] * part for slope, part in zip(slopes, model.parts, strict=True)])

    def _whitened(self, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
        return list(map(Series.whitened, self.series, parts, self.noise))

    def residuals(self, z: np.ndarray, taped: bool = True) -> np.ndarray:
        """It is cheaper not `taped`, where no Jacobian will be wanted."""
        return np.concatenate(self._whitened([residual for residual, _ in self.weighted(z, taped)]))

    def blocks(self, z: np.ndarray) -> Blocks:
        """The Jacobian of the residuals."""
        found = self.weighted_blocks(z)
        return found.with_parts(self._whitened(found.parts))

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        return self.blocks(z).dense()

    def model_jacobian(self, z: np.ndarray) -> np.ndarray:
        return self.model_blocks(z).dense()

    def tangents(self, z: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """`model_jacobian` times these columns, without forming it."""
        asked = dict.fromkeys(range(len(self.experiments)), (z, directions))
        return np.vstack(list(self.each(_tangents, asked).values()))

    def gradients(self, z: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """The same for its transpose."""
        asked = {k: (z, np.vstack(own)) for k, own in enumerate(self.by_experiment(self.by_file(seeds)))}
        return np.sum(list(self.each(_gradients, asked).values()), axis=0)
