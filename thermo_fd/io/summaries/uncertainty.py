"""The result of `uq`."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from thermo_fd.analysis.bounds.planning import plan
from thermo_fd.analysis.uncertainty.sampling import band_times
from thermo_fd.analysis.uncertainty.statistics import LEVELS, Profiles, Spread
from thermo_fd.analysis.uncertainty.uq import ROUGH_PROFILE, Calibrated, Sampled, Statistics
from thermo_fd.io.summaries.bounds import GROWTH_UNCONVERGED, POLYGON, record_hypotheses
from thermo_fd.model.case import Case
from thermo_fd.model.result import Result

# A doubt about samples that stand for less probability than this cannot move a 5% or 95% quantile much.
_WORTH_A_WARNING = 0.02
_STORED_DRAWS = 4096


def _shown(inputs: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in inputs.items())


def _percent(share: float) -> str:
    return f"about {share:.0%}" if share >= 0.01 else "under 1%"


def _gist(message: str) -> str:
    """The same for messages that differ only in their numbers."""
    return re.sub(r"[-+]?\d[\d.]*(e[-+]?\d+)?", "", message)


def _typical(sampled: Sampled, which: Sequence[int]) -> int:
    """The most extreme of these samples that is not far in a tail, since its remedy should serve the others too."""
    return min(which, key=lambda k: sampled.tails[k] if sampled.tails[k] > 0.005 else 1 - sampled.tails[k])


def _sample_warnings(sampled: Sampled, said: Sequence[str]) -> Iterator[str]:
    if failed := [k for k, sample in enumerate(sampled.samples) if "failure" in sample]:
        k = _typical(sampled, failed)
        yield (
            f"{len(failed)} of {len(sampled.samples)} samples failed, with {_percent(sampled.shares[failed].sum())} of the "
            "probability. The statistics extrapolate over their inputs, and may be biased. summary.json lists them. "
            f"At {_shown(sampled.inputs[k])}: {sampled.samples[k]['failure']}"
        )
    doubts: dict[str, dict[int, str]] = defaultdict(dict)
    for k, sample in enumerate(sampled.samples):
        for message in map(str, sample.get("warnings", ())):
            doubts[_gist(message)][k] = message
    for gist, messages in doubts.items():
        if (share := sampled.shares[list(messages)].sum()) > _WORTH_A_WARNING and not any(
            gist in _gist(w) for w in said
        ):
            k = _typical(sampled, list(messages))
            yield f"For {_percent(share)} of the inputs, as at {_shown(sampled.inputs[k])}: {messages[k]}"
    if not all(sample.get("growth_converged", True) for sample in sampled.samples):
        yield GROWTH_UNCONVERGED


def _described(spread: Spread, inputs: Sequence[str] | None, threshold: float | None) -> dict[str, Any]:
    """`inputs` is None where they are correlated. An output that does not vary has no Sobol indices either."""
    fit = spread.fit
    found: dict[str, Any] = {
        "mean": spread.mean,
        "std": fit.std,
        "quantiles": dict(zip(map(str, LEVELS), spread.quantiles, strict=True)),
        "validation_error": fit.validation_error,
        "surrogate": {"method": fit.method, "order": fit.order, "terms": len(fit.terms)},
    }
    if threshold is not None:
        found["exceedance"] = {"threshold": threshold, "probability": np.mean(spread.draws > threshold)}
    if inputs is not None:
        indices = [[None] * len(inputs)] * 2 if fit.is_constant or not fit.std else fit.sobol()
        found["sobol_first"], found["sobol_total"] = (dict(zip(inputs, kind, strict=True)) for kind in indices)
    return found


class Recorder:
    """Samples come in rounds, and only those of the last are warned of."""

    def __init__(self, result: Result, case: Case) -> None:
        self._result, self._case, self._settings = result, case, case.settings.uq
        self._sampled: Sampled | None = None

    def __call__(self, finding: Calibrated | Sampled | Statistics) -> None:
        match finding:
            case Calibrated():
                record_hypotheses(self._result, finding.hypotheses)
                if self._case.mesh.shift_to_curve is not None:
                    self._result.warnings.append(POLYGON.format(", which `converge` estimates"))
            case Sampled(inputs, samples):
                pairs = zip(inputs, samples, strict=True)
                failed = [
                    {"inputs": at, "error": str(sample["failure"])} for at, sample in pairs if "failure" in sample
                ]
                self._result.summary["samples"] = {"count": len(samples), "failed": failed, "reused": finding.reused}
                self._sampled = finding
            case Statistics():
                self._statistics(finding)
                self._profiles(finding.profiles)
                self._plan(finding)

    def _statistics(self, found: Statistics) -> None:
        assert self._sampled is not None
        result, settings, inputs = self._result, self._settings, list(self._settings.uncertain)
        result.summary["inputs"] = inputs
        result.summary["statistics"] = {
            name: _described(spread, None if found.correlated else inputs, (settings.thresholds or {}).get(name))
            for name, spread in found.spreads.items()
        }
        if found.correlated:
            result.summary["sobol_note"] = "The inputs are correlated, so Sobol indices are not defined."
        result.arrays |= {
            "sample_inputs": found.inputs,
            "sample_outputs": np.column_stack([spread.samples for spread in found.spreads.values()]),
            "sample_weights": found.weights / found.weights.sum(),
            "draws": np.column_stack([spread.draws[:_STORED_DRAWS] for spread in found.spreads.values()]),
        }
        result.warnings.extend(list(_sample_warnings(self._sampled, result.warnings)))
        if found.poor:
            listed = ", ".join(f"{name} ({found.spreads[name].fit.validation_error:.2g})" for name in found.poor)
            more = f"Set uq.samples above {len(self._sampled.samples)}"
            result.warnings.append(
                f"Poor surrogate: the validation error is above uq.tolerance = {settings.tolerance:g} for {listed}. "
                f"{'Raise uq.order, or leave it out' if settings.order else more}."
            )

    def _profiles(self, found: Profiles) -> None:
        case, blank = self._case, np.where(found.defined, 0, np.nan)
        self._result.arrays |= {
            "times": band_times(case),
            "points": case.mesh.points,
            "cells": case.mesh.cells_anticlockwise,
            "bands": np.stack([curve.quantiles for curve in found.curves], axis=-1) + blank,
            "series_mean": np.array([curve.mean for curve in found.curves]).T + blank,
            "series_std": np.array([curve.fit.std for curve in found.curves]).T + blank,
            "field_mean": np.array([field.mean for field in found.fields]),
            "field_std": np.array([field.fit.std for field in found.fields]),
        }
        groups = {"bands": (case.quantities, found.curves), "fields": (case.families.fields, found.fields)}
        errors = self._result.summary["validation_errors"] = {
            kind: {name: spread.fit.validation_error for name, spread in zip(*group, strict=True)}
            for kind, group in groups.items()
        }
        for kind, by_name in errors.items():
            if rough := [f"{name} ({error:.2g})" for name, error in by_name.items() if error > ROUGH_PROFILE]:
                self._result.warnings.append(
                    f"The {kind} are rough, with these validation errors: {', '.join(rough[:8])}. Raise uq.samples."
                )

    def _plan(self, found: Statistics) -> None:
        if (asked := self._case.settings.plan) and (calibration := found.calibration):
            space = np.maximum(found.spreads["C_h"].draws, 0) * calibration.h**2
            time = np.maximum(found.spreads["C_tau"].draws, 0) * calibration.tau**self._case.time.order
            self._result.summary["plan"] = plan(asked, calibration, found.spreads["data_part"].draws, space, time)
