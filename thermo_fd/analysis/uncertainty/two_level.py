"""Samples from a coarser twin of the case, corrected by a few samples of the case itself."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from thermo_fd.analysis.chaos.expansion import Design
from thermo_fd.analysis.chaos.logarithm import Scale
from thermo_fd.analysis.uncertainty.sampling import Sample, Sampler, Task, as_arrays
from thermo_fd.errors import InputError
from thermo_fd.model.case import Case
from thermo_fd.model.geometry import meshing

_FINE_COUNTS = (4, 6, 9, 14, 20, 30)
_CORRECTED = ("quantities", "series", "state", "gradient", "gaps", "growth")
# A correction by a factor reaches down to this share of the 5% quantile.
_UNDER_THE_LOW = 1e-20


class Correction(NamedTuple):
    """`errors` has, for each quantity, twice the standard error that the correction gives its mean.

    `relative` has the same as a share of each value, for a quantity that is corrected by a factor. Else it is zero.
    """

    samples: list[Sample]
    fine_count: int
    errors: np.ndarray
    relative: np.ndarray


def coarser_case(case: Case) -> Case:
    if (coarser := meshing.about_twice_as_coarse(case.mesh)) is None:
        raise InputError("uq.two_level: the mesh cannot be coarsened. Give a coarser one, with mesh.refine = 1.")
    return replace(case, mesh=coarser[0], time=replace(case.time, subdivisions=0.5))


def _regression(features: np.ndarray, known: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`features` is over (column or 1, sample, feature). Gives the gap at every sample, and its leave-one-out error."""
    inverse = np.linalg.pinv(features[:, known], rcond=1e-9)
    fitted = (features @ (inverse @ gaps.T[..., None]))[..., 0].T
    leverage = np.einsum("csf,cfs->sc", features[:, known], inverse)
    return fitted, np.sqrt(np.mean(((gaps - fitted[known]) / np.maximum(1 - leverage, 1e-9)) ** 2, axis=0))


def _gaps(coarse: np.ndarray, fine: np.ndarray, known: np.ndarray, germs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's gap at every sample, and its error.

    It is a constant, or is fitted to the coarse value, its square and the germs: whichever validates best.
    """
    gaps, ones = fine - coarse[known], np.ones((1, len(coarse), 1))
    spreads = np.maximum(coarse.std(axis=0), 1e-9 * np.abs(coarse).max() + 1e-300)
    standard = ((coarse - coarse.mean(axis=0)) / spreads).T[..., None]
    powers = [standard ** np.arange(count) for count in (2, 3)]
    models = [ones, *powers, np.concatenate([ones, germs[None]], axis=2)]
    models += [np.concatenate([features, germs + np.zeros_like(standard)], axis=2) for features in powers]
    fits = [_regression(features, known, gaps) for features in models if features.shape[2] + 2 <= len(known)]
    errors = np.array([error for _, error in fits])
    return np.array([gap for gap, _ in fits])[errors.argmin(axis=0), :, np.arange(coarse.shape[1])].T, errors.min(
        axis=0
    )


class _Corrector:
    """`fine` has the samples at the positions `known`.

    A gap that suits the high values of an output that spans decades would swamp its low ones. So such a column is
    corrected in its logarithm.
    """

    def __init__(self, coarse: Sequence[Sample], fine: Sequence[Sample], known: np.ndarray, design: Design) -> None:
        self._levels, self._known, self._design = (coarse, fine), known, design

    def _columns(self, key: str) -> list[np.ndarray]:
        return [np.nan_to_num([sample[key].ravel() for sample in level]) for level in self._levels]

    def _solved(self, key: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The corrected columns, their errors, and the size from which each counts as logarithmic, if any."""
        coarse, fine = self._columns(key)
        scale = Scale.of(self._design, coarse)
        wide = scale.is_wide
        knees = np.where(wide, np.maximum(scale.noise, _UNDER_THE_LOW * scale.low), np.inf)
        for values in (coarse, fine):
            values[:, wide] = np.arcsinh(values[:, wide] / knees[wide])
        gaps, errors = _gaps(coarse, fine, self._known, self._design.points)
        coarse += gaps
        coarse[:, wide] = knees[wide] * np.sinh(np.clip(coarse[:, wide], -700, 700))
        return coarse, errors, knees

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of `Correction`."""
        values, errors, knees = self._solved("quantities")
        errors, wide = errors * 2 / len(self._known) ** 0.5, np.isfinite(knees)
        return errors * np.where(wide, np.sqrt(self._design.mean(values**2)), 1), errors * wide

    def _gradients(self) -> np.ndarray:
        """Where a quantity is corrected in its logarithm, so is the gradient of that logarithm."""
        values, _, knees = self._solved("quantities")
        coarse, fine = self._columns("gradient")
        before, known, after = (
            np.repeat(np.where(np.isfinite(knees), np.hypot(own, knees), 1), coarse.shape[1] // len(knees), axis=1)
            for own in (*self._columns("quantities"), values)
        )
        return after * (coarse / before + _gaps(coarse / before, fine / known, self._known, self._design.points)[0])

    def corrected(self, key: str) -> np.ndarray:
        """An array over the coarse samples. What is undefined in one stays so."""
        coarse = np.array([sample[key] for sample in self._levels[0]])
        values = self._gradients() if key == "gradient" else self._solved(key)[0]
        return np.where(np.isfinite(coarse), values.reshape(coarse.shape), coarse)


class TwoLevels:
    """Answers tasks as a `Sampler` does, with the coarse fields put on the fine mesh."""

    def __init__(self, case: Case, fine: Sampler, coarse: Sampler) -> None:
        self._case, self._fine, self._coarse = case, fine, coarse
        mesh = coarse.case.mesh
        self._prolongation = mesh.sampling(*mesh.locate(case.mesh.points))

    @property
    def reused(self) -> int:
        return self._fine.reused + self._coarse.reused

    def __call__(self, tasks: Sequence[Task]) -> list[Sample]:
        """What fails on the coarse level is tried on the fine one. The coarse level's own warnings do not apply."""
        samples = dict(
            zip(
                (k for k, t in enumerate(tasks) if not t.orders),
                self._coarse([t for t in tasks if not t.orders]),
                strict=True,
            )
        )
        for sample in samples.values():
            if "failure" not in sample:
                sample |= {
                    "state": (self._prolongation @ sample["state"].T).T,
                    **as_arrays([]),
                    "coarse": np.ones(()),
                }
        again = [k for k in range(len(tasks)) if k not in samples or "failure" in samples[k]]
        samples |= zip(again, self._fine([tasks[k] for k in again]), strict=True)
        return [samples[k] for k in range(len(tasks))]

    def corrected(
        self, samples: Sequence[Sample], tasks: Sequence[Task], design: Design, allowed: np.ndarray
    ) -> Correction:
        """Takes fine samples until the correction of each quantity has an error under `allowed`."""
        samples, rough = list(samples), [k for k, sample in enumerate(samples) if "coarse" in sample]
        fine: list[Sample] = []
        for count in _FINE_COUNTS:
            fine += self._fine([tasks[k] for k in rough[len(fine) : count]])
            known = np.array([k for k, sample in enumerate(fine) if "failure" not in sample], dtype=int)
            if len(known) < 3:
                continue
            corrector = _Corrector(
                [samples[k] for k in rough], [fine[k] for k in known], known, design[np.array(rough)]
            )
            errors, relative = corrector.errors()
            if (errors <= allowed).all() or count >= min(len(rough), _FINE_COUNTS[-1]):
                arrays = {key: corrector.corrected(key) for key in _CORRECTED if key in samples[rough[0]]}
                for row, k in enumerate(rough):
                    mended = samples[k] | {key: array[row] for key, array in arrays.items()}
                    samples[k] = fine[row] if row < len(fine) else mended
                return Correction(samples=samples, fine_count=len(fine), errors=errors, relative=relative)
        for k, sample in zip(rough, [*fine, *self._fine([tasks[k] for k in rough[len(fine) :]])], strict=True):
            samples[k] = sample
        return Correction(samples, len(rough), *np.zeros((2, len(self._case.quantities))))
