"""Samples from a coarser twin of the case, corrected by a few samples of the case itself."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from thermo_fd.analysis.uncertainty.sampling import Sample, Sampler, Task
from thermo_fd.errors import InputError
from thermo_fd.model.case import Case
from thermo_fd.model.geometry import meshing

_FINE_COUNTS = (4, 6, 9, 14, 20, 30)
_CORRECTED = ("quantities", "series", "state", "gradient", "gaps", "growth")


class Correction(NamedTuple):
    """`errors` has, for each quantity, twice the standard error that the correction gives its mean."""

    samples: list[Sample]
    fine_count: int
    errors: np.ndarray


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


def _corrected(
    coarse: np.ndarray, fine: np.ndarray, known: np.ndarray, germs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gap is a constant, or linear in the coarse value, the germs or both: whichever validates best."""
    flat = np.nan_to_num(coarse.reshape(len(coarse), -1))
    gaps, ones = np.nan_to_num(fine.reshape(len(fine), -1)) - flat[known], np.ones((1, len(flat), 1))
    standard = ((flat - flat.mean(axis=0)) / np.maximum(flat.std(axis=0), 1e-9 * np.abs(flat).max() + 1e-300)).T[
        ..., None
    ]
    models = [
        ones,
        np.concatenate([np.ones_like(standard), standard], axis=2),
        np.concatenate([ones, germs[None]], axis=2),
        np.concatenate([np.ones_like(standard), standard, germs + np.zeros_like(standard)], axis=2),
    ]
    fits = [_regression(features, known, gaps) for features in models if features.shape[2] + 2 <= len(known)]
    best, columns = np.argmin([error for _, error in fits], axis=0), np.arange(flat.shape[1])
    result = coarse + np.array([gap for gap, _ in fits])[best, :, columns].T.reshape(coarse.shape)
    result[known] = fine
    return result, np.min([error for _, error in fits], axis=0)


def _one_array(
    coarse: Sequence[Sample], fine: Sequence[Sample], known: np.ndarray, germs: np.ndarray, key: str
) -> tuple[np.ndarray, np.ndarray]:
    return _corrected(np.array([s[key] for s in coarse]), np.array([s[key] for s in fine]), known, germs)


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
                    "warnings": np.zeros(0),
                    "coarse": np.ones(()),
                }
        again = [k for k in range(len(tasks)) if k not in samples or "failure" in samples[k]]
        samples |= zip(again, self._fine([tasks[k] for k in again]), strict=True)
        return [samples[k] for k in range(len(tasks))]

    def corrected(
        self, samples: Sequence[Sample], tasks: Sequence[Task], germs: np.ndarray, allowed: np.ndarray
    ) -> Correction:
        """Takes fine samples until the correction of each quantity has an error under `allowed`."""
        samples, rough = list(samples), [k for k, sample in enumerate(samples) if "coarse" in sample]
        fine: list[Sample] = []
        for count in _FINE_COUNTS:
            fine += self._fine([tasks[k] for k in rough[len(fine) : count]])
            known = np.array([k for k, sample in enumerate(fine) if "failure" not in sample], dtype=int)
            if len(known) < 3:
                continue
            correct = partial(_one_array, [samples[k] for k in rough], [fine[k] for k in known], known, germs[rough])
            errors = correct("quantities")[1] * 2 / len(known) ** 0.5
            if (errors <= allowed).all() or count >= min(len(rough), _FINE_COUNTS[-1]):
                arrays = {key: correct(key)[0] for key in _CORRECTED if key in samples[rough[0]]}
                for row, k in enumerate(rough):
                    mended = samples[k] | {key: array[row] for key, array in arrays.items()}
                    samples[k] = fine[row] if row < len(fine) else mended
                return Correction(samples, len(fine), errors)
        for k, sample in zip(rough, [*fine, *self._fine([tasks[k] for k in rough[len(fine) :]])], strict=True):
            samples[k] = sample
        return Correction(samples, len(rough), np.zeros(len(self._case.quantities)))
