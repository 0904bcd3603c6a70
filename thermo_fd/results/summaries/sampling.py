"""The result of `uq` by sampling. It has the keys of one by polynomials, and a standard error for each statistic."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from thermo_fd.analysis.accuracy.errors import QuantityError
from thermo_fd.analysis.sampling.batches import CHECKED
from thermo_fd.analysis.sampling.estimates import Estimate
from thermo_fd.analysis.sampling.sweep import SampledStatistics
from thermo_fd.analysis.uncertainty.exceedance import moved_by
from thermo_fd.analysis.uncertainty.sampling import BOUND_OUTPUTS
from thermo_fd.analysis.uncertainty.statistics import LEVELS
from thermo_fd.analysis.uncertainty.uq import Sampled
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.model.case import Case
from thermo_fd.results.record import Record
from thermo_fd.results.summaries.bounds import GROWTH_UNCONVERGED
from thermo_fd.results.summaries.exceedance import record_probability
from thermo_fd.results.summaries.profiles import record_profiles, rough_profiles
from thermo_fd.results.summaries.uncertainty import (
    ASSUMES_THE_MODEL,
    STORED_DRAWS,
    Recorder,
    failure_warnings,
    record_budget,
    sample_warnings,
)

# Bands and fields are rough if the error of their mean is over this share of their deviation.
_ROUGH_PROFILE = 0.25
_NO_INDICES = 'Sampling gives no Sobol indices. For those of a polynomial, set uq.method = "sparse".'


def _aims(name: str, found: Estimate, unmet: dict[str, float]) -> Iterator[str]:
    if "mean" in unmet:
        yield f"the mean of {name} is {found.mean:.4g} ± {found.errors[0]:.2g}"
    elif "deviation" in unmet:
        yield f"the deviation of {name} is {found.std:.3g} ± {found.errors[1]:.2g}"


def _with_the_fit(found: Estimate, effective_draws: float | None) -> np.ndarray:
    """A fit's posterior is itself a sample, which is worth only so many draws."""
    return np.hypot(found.errors, found.errors_of_a_sample(effective_draws)) if effective_draws else found.errors


class SamplingRecorder(Recorder):
    def __init__(self, result: Record, case: Case, why: str, effective_draws: float | None) -> None:
        super().__init__(result, case)
        self._why, self._effective = why, effective_draws

    def __call__(self, finding: Any) -> None:
        if not isinstance(finding, SampledStatistics):
            return super().__call__(finding)
        self._keys(finding)
        self._arrays(finding)
        self._result.doubt([*self._unmet(finding), *self._rough(), *self._about_draws(finding)])
        self.record_budget(finding)

    def record_budget(self, found: SampledStatistics) -> None:
        record_budget(self._result, {name: self._result["statistics"][name]["mean_error"] for name in found.spreads})

    def _described(self, found: Estimate, method: str, inputs: list[str]) -> dict[str, Any]:
        levels, errors = list(map(str, LEVELS)), _with_the_fit(found, self._effective)
        indices = dict.fromkeys(inputs, 1.0 if len(inputs) == 1 and found.std else None)
        return {
            "mean": found.mean,
            "std": found.std,
            "quantiles": dict(zip(levels, found.values[2:-1], strict=True)),
            "mean_error": errors[0],
            "std_error": errors[1],
            "quantile_errors": dict(zip(levels, errors[2:-1], strict=True)),
            "validation_error": errors[0] / found.std if found.std else 0.0,
            "surrogate": {"method": method, "order": None, "terms": None},
            "sobol_first": indices,
            "sobol_total": indices,
        }

    def _keys(self, found: SampledStatistics) -> None:
        summary, inputs = self._result.summary, found.uncertain
        method = "multilevel" if len(found.counts) > 1 else "sampling"
        summary |= {"inputs": inputs.names, "input_columns": [*inputs.numbers.columns, "draw"]}
        summary["statistics"] = {
            name: self._described(own, method, inputs.names) for name, own in found.spreads.items()
        }
        summary["sampling"] = {
            "method": method,
            "why": self._why,
            "met": not any(found.unmet.values()),
            "levels": [{"cells": own.cells, "steps": own.steps, "samples": n} for own, n in found.counts.items()],
        }
        fields = {name: {"terms": None, "variance_kept": 1.0} for name in inputs.fields}
        fields |= {n: {"terms": f.terms, "variance_kept": f.kept} for n, f in inputs.numbers.fields.by_name.items()}
        summary |= {"error_budget_note": ASSUMES_THE_MODEL} | ({"random_fields": fields} if fields else {})
        if len(inputs.names) > 1:
            summary["sobol_note"] = _NO_INDICES
        if found.calibration:
            summary["bound_samples"] = len(found.spreads[BOUND_OUTPUTS[0]].draws)

    def _arrays(self, found: SampledStatistics) -> None:
        """The samples are the draws that were solved on the case itself. Only the first of them have the bound."""
        spreads = list(found.spreads.values())
        own = np.array([draw for draw, sample in found.own.items() if "failure" not in sample], dtype=int)
        outputs = np.full((spreads[0].numbered[-1] + 1, len(spreads)), np.nan)
        for column, spread in zip(outputs.T, spreads, strict=True):
            column[spread.numbered] = spread.draws
        self._result.arrays |= {
            "sample_inputs": np.column_stack([found.uncertain.table(len(outputs))[own], own]),
            "sample_outputs": outputs[own],
            "sample_weights": np.full(len(own), 1 / len(own)),
            "draws": np.column_stack([np.resize(s.draws, min(STORED_DRAWS, len(spreads[0].draws))) for s in spreads]),
        }
        record_profiles(self._result, self._case, found, lambda: np.stack([f.quantiles for f in found.fields], axis=1))

    def _unmet(self, found: SampledStatistics) -> Iterator[Doubt]:
        """A stated number of samples has no tolerance to meet, unless that is stated too."""
        settings, count = self._settings, next(iter(found.counts.values()))
        key = "uq.samples" if settings.samples else "uq.max_samples"
        aims = [text for name, unmet in found.unmet.items() for text in _aims(name, found.spreads[name], unmet)]
        if aims and (not settings.samples or "tolerance" in self._case.written.get("uq", ())):
            times = max(unmet.get(aim, 0) for unmet in found.unmet.values() for aim in ("mean", "deviation"))
            yield Doubt(
                Kind.SURROGATE,
                "uq.tolerance",
                f"uq.tolerance = {settings.tolerance:g} is not reached with {count} samples: {', '.join(aims[:4])}. "
                f"It needs about {float(f'{times * count:.2g}'):.0f}. Raise {key}, or uq.tolerance.",
            )
        if heavy := [name for name, unmet in found.unmet.items() if "tail" in unmet]:
            yield Doubt(
                Kind.SURROGATE,
                key,
                f"A few of the {count} samples make most of the variance of {', '.join(heavy)}. So the mean and the "
                f"deviation may be off by more than their standard errors. Quote the quantiles, or raise {key}.",
            )

    def _rough(self) -> Iterator[Doubt]:
        for kind, rough in rough_profiles(self._result, self._case, _ROUGH_PROFILE):
            text = f"The {kind} are rough. Their means are off by about these shares of their deviations: "
            yield Doubt(Kind.SURROGATE, "uq.samples", f"{text}{', '.join(rough[:8])}.")

    def _about_draws(self, found: SampledStatistics) -> Iterator[Doubt]:
        """Coarse levels may solve what the case itself cannot, so the share that fails is also read on that."""
        assert self._sampled is not None
        sampled = self._sampled
        first = next(k for k in range(len(found.own) + 1) if k not in found.own)
        share = max(len(sampled.failed) / len(sampled.samples), sum(k < first for k in sampled.failed) / first)
        yield from failure_warnings(sampled, share, "leave them out")
        count = min(first, CHECKED)
        checked = Sampled(
            inputs=sampled.inputs[:count],
            samples=sampled.samples[:count],
            shares=np.full(count, 1 / count),
            tails=sampled.tails[:count],
            reused=sampled.reused,
        )
        yield from sample_warnings(checked, self._result.doubts)
        if not found.converged:
            yield Doubt(Kind.BOUND, "converge", GROWTH_UNCONVERGED)

    def record_exceedance(self, name: str, found: Estimate, near: QuantityError | None) -> None:
        """`near` is the output's discretisation error near its threshold, if that is known."""
        assert found.threshold is not None
        parts = {"surrogate": 0.0, "draws": float(_with_the_fit(found, self._effective)[-1])}
        if near and near.own.total is not None and math.isfinite(near.own.total):
            parts["discretisation"] = moved_by(found.draws - found.threshold, near.own.total)
        one_draw = 1 / len(found.draws)
        record_probability(self._result, name, found.threshold, found.probability, parts, one_draw=one_draw)
