"""The misfit as one experiment sees it: its own rows are solved, and all the others are taken as linear.

The others then come down to a few rows in the shared variables. So the interval of a number that one experiment alone
reads costs solves of that experiment alone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thermo_fd.analysis.estimation.campaign.blocks import Blocks, triangular
from thermo_fd.analysis.estimation.covariance import Uncertainty
from thermo_fd.analysis.estimation.experiment import Experiment
from thermo_fd.analysis.estimation.intervals import Curvature
from thermo_fd.analysis.estimation.misfit import Misfit
from thermo_fd.analysis.estimation.noise import Noise, Series, weighted


class Surroundings(NamedTuple):
    """`columns` are the experiment's own and the shared ones, among all of `z`.

    The other experiments' residuals are `others` @ (1, the move in those columns).
    """

    z: np.ndarray
    columns: np.ndarray
    bounds: tuple[np.ndarray, ...]
    others: np.ndarray
    noise: list[Noise]
    offset: np.ndarray
    curvature: Curvature


class Neighbourhood:
    """Its points have the surroundings' columns alone."""

    def __init__(self, experiment: Experiment, around: Surroundings) -> None:
        self._experiment, self._around, self.bounds = experiment, around, around.bounds
        self.z, self._series = around.z[around.columns], list(map(Series, experiment.data))
        self._model: tuple[np.ndarray, np.ndarray] | None = None

    def whole(self, point: np.ndarray) -> np.ndarray:
        z = np.tile(self._around.z, (*point.shape[:-1], 1))
        z[..., self._around.columns] = point
        return z

    def _weighted(self, point: np.ndarray, taped: bool) -> list[tuple[np.ndarray, np.ndarray]]:
        experiment = self._experiment
        if self._model is None or not np.array_equal(self._model[0], point):
            self._model = point.copy(), experiment.predict(self.whole(point), taped) + self._around.offset
        return list(map(weighted, experiment.data, experiment.by_file(self._model[1])))

    def _whitened(self, parts: list[np.ndarray]) -> list[np.ndarray]:
        return list(map(Series.whitened, self._series, parts, self._around.noise))

    def residuals(self, point: np.ndarray, taped: bool = True) -> np.ndarray:
        own = self._whitened([residual for residual, _ in self._weighted(point, taped)])
        return np.concatenate([*own, self._around.others @ np.append(1, point - self.z)])

    def blocks(self, point: np.ndarray) -> Blocks:
        experiment, slopes = self._experiment, [slope for _, slope in self._weighted(point, True)]
        parts = experiment.by_file(experiment.block(self.whole(point)))
        own = self._whitened([slope[:, None] * part for slope, part in zip(slopes, parts, strict=True)])
        return _joined(own, experiment.columns, self._around.columns, self._around.others)


def _joined(parts: list[np.ndarray], own: np.ndarray, columns: np.ndarray, others: np.ndarray) -> Blocks:
    places = [columns.searchsorted(own)] * len(parts) + [np.arange(len(columns))]
    return Blocks.of_dense([Blocks([*parts, others[:, 1:]], places, len(columns)).dense()])


class Linearised:
    """Each experiment at the minimum, with its own variables fitted again for any move of the shared ones.

    Those that sit on a bound stay there.
    """

    def __init__(self, misfit: Misfit, z: np.ndarray, uncertainty: Uncertainty) -> None:
        self._misfit, self._z, self._uncertainty = misfit, z, uncertainty
        readers = np.bincount(np.concatenate([e.columns for e in misfit.experiments]), minlength=len(z))
        self.shared = np.flatnonzero(readers > 1)
        self._response = np.zeros((len(z), len(self.shared)))
        self._parts = misfit.by_experiment(uncertainty.blocks.parts)
        residuals = misfit.by_experiment(misfit.by_file(uncertainty.residual))
        self._factors = [
            self._eliminated(e.columns, np.vstack(parts), np.concatenate(own), readers)
            for e, parts, own in zip(misfit.experiments, self._parts, residuals, strict=True)
        ]

    def _eliminated(
        self, columns: np.ndarray, block: np.ndarray, residual: np.ndarray, readers: np.ndarray
    ) -> np.ndarray:
        shared, free = readers[columns] > 1, (readers[columns] == 1) & (self._uncertainty.side[columns] == 0)
        slopes = np.zeros((len(block), len(self.shared)))
        slopes[:, self.shared.searchsorted(columns[shared])] = block[:, shared]
        self._response[columns[free]] = response = -np.linalg.lstsq(block[:, free], slopes, rcond=1e-9)[0]
        return triangular(np.column_stack([residual, slopes + block[:, free] @ response]))

    def surroundings(self, curvature: Curvature, offsets: list[np.ndarray]) -> Iterator[Surroundings]:
        misfit, stacked = self._misfit, np.vstack(self._factors)
        owners = np.repeat(range(len(self._factors)), [len(factor) for factor in self._factors])
        for k, (experiment, noise) in enumerate(
            zip(misfit.experiments, misfit.by_experiment(misfit.noise), strict=True)
        ):
            columns, factor = np.union1d(experiment.columns, self.shared), triangular(stacked[owners != k])
            others = np.zeros((len(factor), 1 + len(columns)))
            others[:, np.append(0, 1 + columns.searchsorted(self.shared))] = factor
            yield Surroundings(
                z=self._z,
                columns=columns,
                bounds=tuple(bound[columns] for bound in misfit.bounds),
                others=others,
                noise=noise,
                offset=offsets[k],
                curvature=curvature.within(columns, _joined(self._parts[k], experiment.columns, columns, others)),
            )

    def whole(self, around: Surroundings, point: np.ndarray) -> np.ndarray:
        """All the variables, where a neighbourhood has this point."""
        z = self._z + self._response @ (point[around.columns.searchsorted(self.shared)] - self._z[self.shared])
        z[around.columns] = point
        return z
