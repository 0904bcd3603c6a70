"""The bands over time and the fields of a sweep, by whichever method they were found."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from thermo_fd.analysis.uncertainty.sampling import band_times
from thermo_fd.model.case import Case
from thermo_fd.results.record import Record


def record_profiles(result: Record, case: Case, found: Any, field_bands: Callable[[], np.ndarray]) -> None:
    """`found` has the `curves`, where they are `defined`, and as `fields` the case's profiles."""
    blank, count = np.where(found.defined, 0, np.nan), len(case.families.fields)
    result.arrays |= {
        "times": band_times(case),
        "points": case.mesh.points,
        "cells": case.mesh.cells_anticlockwise,
        "bands": np.stack([curve.quantiles for curve in found.curves], axis=-1) + blank,
        "series_mean": np.array([curve.mean for curve in found.curves]).T + blank,
        "series_std": np.array([curve.std for curve in found.curves]).T + blank,
    }
    parts = {"mean": np.array([own.mean for own in found.fields]), "std": np.array([own.std for own in found.fields])}
    for name, array in (parts | ({"bands": field_bands()} if case.mesh.dimension == 1 else {})).items():
        result.arrays[f"field_{name}"], masses = np.split(array, [count], axis=-2)
        result.arrays |= {f"mass_{name}": masses} if masses.size else {}
    result.summary["validation_errors"] = {
        kind: {name: own.validation_error for name, own in zip(names, spreads, strict=True)}
        for kind, names, spreads in (("bands", case.quantities, found.curves), ("fields", case.profiles, found.fields))
    }


def rough_profiles(result: Record, case: Case, limit: float) -> Iterator[tuple[str, Sequence[str]]]:
    """Each kind that has errors over the limit, with those. A size class may be all but empty, so its family counts."""
    classes = {name for family in case.profiles[len(case.families.fields) :] for name in case.families[family].fields}
    for kind, errors in result["validation_errors"].items():
        judged = {name: error for name, error in errors.items() if kind == "bands" or name not in classes}
        if rough := [f"{name} ({error:.2g})" for name, error in judged.items() if error > limit]:
            yield kind, rough
