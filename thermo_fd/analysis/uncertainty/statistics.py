"""Statistics read from surrogates."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from thermo_fd.analysis.uncertainty.chaos import Expansion
from thermo_fd.model.case import Case, field_names
from thermo_fd.model.result import Result

LEVELS = (0.05, 0.5, 0.95)
_POOR_BAND = 0.1


def describe(
    fit: Expansion, draws: np.ndarray, inputs: Sequence[str] | None, threshold: float | None
) -> dict[str, Any]:
    """`inputs` is None where they are correlated. An output that does not vary has no Sobol indices either."""
    found: dict[str, Any] = {
        "mean": fit.mean,
        "std": fit.std,
        "quantiles": dict(zip(map(str, LEVELS), np.quantile(draws, LEVELS), strict=True)),
        "validation_error": fit.validation_error,
        "surrogate": {"method": fit.method, "order": fit.order, "terms": len(fit.terms)},
    }
    if threshold is not None:
        found["exceedance"] = {"threshold": threshold, "probability": np.mean(draws > threshold)}
    if inputs is not None:
        indices = [[None] * len(inputs)] * 2 if fit.is_constant or not fit.std else fit.sobol()
        found["sobol_first"], found["sobol_total"] = (dict(zip(inputs, kind, strict=True)) for kind in indices)
    return found


def add_bands_and_fields(
    result: Result,
    case: Case,
    fit: Callable[[np.ndarray], Expansion],
    series: np.ndarray,
    states: np.ndarray,
    germs: np.ndarray,
) -> None:
    """`series` is over (sample, time, quantity) and `states` over (sample, field, vertex)."""
    defined = np.isfinite(series).all(axis=0)
    curves = [fit(np.where(defined[:, k], series[..., k], 0)) for k in range(series.shape[2])]
    fields = [fit(states[:, row]) for row in range(states.shape[1])]
    blank = np.where(defined, 0, np.nan)
    result.arrays |= {
        "bands": np.stack([np.quantile(curve(germs), LEVELS, axis=0) for curve in curves], axis=-1) + blank,
        "series_mean": np.array([curve.mean for curve in curves]).T + blank,
        "series_std": np.array([curve.std for curve in curves]).T + blank,
        "field_mean": np.array([field.mean for field in fields]),
        "field_std": np.array([field.std for field in fields]),
    }
    errors = result.summary["validation_errors"] = {
        "bands": {name: curve.validation_error for name, curve in zip(case.quantities, curves, strict=True)},
        "fields": {name: field.validation_error for name, field in zip(field_names(case.species), fields, strict=True)},
    }
    for kind, by_name in errors.items():
        if poor := [f"{name} ({error:.2g})" for name, error in by_name.items() if error > _POOR_BAND]:
            result.warnings.append(
                f"The {kind} are rough, with these validation errors: {', '.join(poor[:8])}. Raise uq.samples."
            )
