"""The result of `uq`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from thermo_fd.analysis.accuracy.cost import work
from thermo_fd.analysis.bounds.hypotheses import DECISIVE
from thermo_fd.analysis.bounds.planning import Plan
from thermo_fd.analysis.uncertainty.inputs import Inputs
from thermo_fd.analysis.uncertainty.profiles import Profiles
from thermo_fd.analysis.uncertainty.sampling import Bound, doubts_of
from thermo_fd.analysis.uncertainty.statistics import LEVELS, Spread, WideSpread
from thermo_fd.analysis.uncertainty.two_level import Correction
from thermo_fd.analysis.uncertainty.uq import ROUGH_PROFILE, Calibrated, Sampled, Statistics, Unsuited
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.model.case import Case
from thermo_fd.model.settings.uq import PlanSettings
from thermo_fd.results.record import Record
from thermo_fd.results.summaries.accuracy import as_keys
from thermo_fd.results.summaries.bounds import GROWTH_UNCONVERGED, POLYGON, record_hypotheses
from thermo_fd.results.summaries.profiles import record_profiles, rough_profiles
from thermo_fd.results.surrogate import record_surrogates

# A doubt about samples that stand for less probability than this cannot move a 5% or 95% quantile much.
_WORTH_A_WARNING = 0.02
STORED_DRAWS = 4096
ASSUMES_THE_MODEL = (
    "These spreads and errors assume that the model is right. They hold nothing for a process that it lacks."
)


def _shown(inputs: dict[str, float]) -> str:
    return ", ".join(
        f"{name} = {value:{'d' if isinstance(value, int) else '.4g'}}" for name, value in list(inputs.items())[:8]
    ) + ", ..." * (len(inputs) > 8)


def _percent(share: float) -> str:
    return f"about {share:.0%}" if share >= 0.01 else "under 1%"


def _typical(sampled: Sampled, which: Sequence[int]) -> int:
    """The most extreme of these samples that is not far in a tail, since its remedy should serve the others too."""
    return min(which, key=lambda k: sampled.tails[k] if sampled.tails[k] > 0.005 else 1 - sampled.tails[k])


def failure_warnings(sampled: Sampled, share: float, consequence: str) -> Iterator[Doubt]:
    """`share` is the probability of the samples that failed."""
    if failed := sampled.failed:
        k = _typical(sampled, failed)
        yield Doubt(
            Kind.SAMPLES,
            "uncertain",
            f"{len(failed)} of {len(sampled.samples)} samples failed, with {_percent(share)} of the probability. "
            f"The statistics {consequence}, and may be biased. summary.json lists them. "
            f"At {_shown(sampled.inputs[k])}: {sampled.samples[k]['failure']}",
        )


def sample_warnings(sampled: Sampled, said: Sequence[Doubt]) -> Iterator[Doubt]:
    texts: dict[tuple[Kind, str], dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    for k, sample in enumerate(sampled.samples):
        for doubt in doubts_of(sample):
            texts[doubt.kind, doubt.key][k].append(doubt.text)
    known = {(doubt.kind, doubt.key) for doubt in said}
    for (kind, key), by_sample in texts.items():
        if (share := sampled.shares[list(by_sample)].sum()) > _WORTH_A_WARNING and (kind, key) not in known:
            most = max(map(len, by_sample.values()))
            k = _typical(sampled, [k for k, own in by_sample.items() if len(own) == most])
            where = f"For {_percent(share)} of the inputs, as at {_shown(sampled.inputs[k])}"
            yield Doubt(kind, key, f"{where}: {' '.join(by_sample[k])}")
    if not all(sample.get("growth_converged", True) for sample in sampled.samples):
        yield Doubt(Kind.BOUND, "converge", GROWTH_UNCONVERGED)


def _described(spread: Spread, inputs: Inputs) -> dict[str, Any]:
    """Correlated inputs have no Sobol indices."""
    fit, logarithmic = spread.leading, ", in the logarithm" * isinstance(spread, WideSpread)
    found: dict[str, Any] = {
        "mean": spread.mean,
        "std": spread.std,
        "quantiles": dict(zip(map(str, LEVELS), spread.quantiles, strict=True)),
        "validation_error": spread.validation_error,
        "surrogate": {"method": fit.method + logarithmic, "order": fit.order, "terms": len(fit.terms)},
    }
    if spread.scale is not None:
        found["relative_from"] = float(spread.scale.low)
    if not inputs.correlated:
        indices = spread.sobol(inputs.groups) or [[None] * len(inputs.names)] * 2
        found["sobol_first"], found["sobol_total"] = (dict(zip(inputs.names, kind, strict=True)) for kind in indices)
    return found


def _poor(name: str, spread: Spread, tolerance: float) -> str:
    return f"{name} ({spread.validation_error:.2g}{', in its low values alone' * bool(spread.own_share <= tolerance)})"


class Recorder:
    """Samples come in rounds, and only those of the last are warned of."""

    def __init__(self, result: Record, case: Case) -> None:
        self._result, self._case, self._settings = result, case, case.settings.uq
        self._sampled: Sampled | None = None

    def __call__(self, finding: Calibrated | Sampled | Correction | Statistics | Unsuited) -> None:
        match finding:
            case Calibrated():
                self._hypotheses(finding)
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
            case Correction():
                self._result.summary["two_level"] = {
                    "fine_samples": finding.fine_count,
                    "errors": dict(zip(self._case.quantities, finding.errors, strict=True)),
                    "relative_errors": dict(zip(self._case.quantities, finding.relative, strict=True)),
                }

    def _hypotheses(self, found: Calibrated) -> None:
        """Warnings about a bound that nobody asked for would bury those about the answer. Its own line has them."""
        asked = Bound.wanted_by(self._case) == Bound.FULL
        told = self._result if asked else Record({})
        record_hypotheses(told, found.hypotheses)
        if self._case.mesh.shift_to_curve is not None:
            told.warn(Kind.BOUND, "mesh.file", POLYGON.format(", which `converge` estimates"))
        self._result.summary |= {key: told[key] for key in ("hypotheses", "caveat")}
        if not asked:
            needs = [doubt.key for doubt in told.doubts if doubt.key in DECISIVE]
            self._result.summary["bound_sketch"] = {"needs": needs}

    def _statistics(self, found: Statistics) -> None:
        assert self._sampled is not None
        result, settings, inputs = self._result, self._settings, found.uncertain
        result.summary |= {"inputs": inputs.names, "input_columns": inputs.columns}
        if fields := inputs.fields.by_name:
            result.summary["random_fields"] = {
                n: {"terms": f.terms, "variance_kept": f.kept} for n, f in fields.items()
            }
        if found.calibration:
            result.summary["bound_samples"] = found.bound_samples
        record_surrogates(result, inputs, found.spreads)
        result.summary["statistics"] = {name: _described(spread, inputs) for name, spread in found.spreads.items()}
        result.summary["error_budget_note"] = ASSUMES_THE_MODEL
        if inputs.correlated:
            result.summary["sobol_note"] = "The inputs are correlated, so Sobol indices are not defined."
        result.arrays |= {
            "sample_inputs": found.inputs,
            "sample_outputs": found.outputs,
            "sample_weights": found.weights / found.weights.sum(),
            "draws": np.column_stack([spread.draws[:STORED_DRAWS] for spread in found.spreads.values()]),
        }
        failed_share = self._sampled.shares[self._sampled.failed].sum()
        result.doubt(failure_warnings(self._sampled, failed_share, "extrapolate over their inputs"))
        result.doubt(sample_warnings(self._sampled, result.doubts))
        for name, error in result.summary.get("two_level", {}).get("errors", {}).items():
            if error > settings.tolerance * (spread := found.spreads[name]).std * 1.1 + 1e-9 * abs(spread.mean):
                result.warn(
                    Kind.SURROGATE,
                    "uq.two_level",
                    f"The correction of {name} from the coarse level is rough: its error is {error:.2g}, beside a "
                    f"deviation of {spread.std:.2g}. Leave out uq.two_level.",
                )
        if found.poor:
            listed = ", ".join(_poor(name, found.spreads[name], settings.tolerance) for name in found.poor)
            more = f"Set uq.samples above {len(self._sampled.samples)}"
            result.warn(
                Kind.SURROGATE,
                "uq.tolerance",
                f"Poor surrogate: the validation error is above uq.tolerance = {settings.tolerance:g} for {listed}. "
                f"{'Raise uq.order, or leave it out' if settings.order else more}.",
            )

    def _profiles(self, found: Profiles) -> None:
        record_profiles(self._result, self._case, found, found.field_bands)
        for kind, rough in rough_profiles(self._result, self._case, ROUGH_PROFILE):
            text = f"The {kind} are rough, with these validation errors: {', '.join(rough[:8])}. Raise uq.samples."
            self._result.warn(Kind.SURROGATE, "uq.samples", text)


def record_budget(result: Record, own_errors: Mapping[str, float]) -> None:
    """Each quantity's uncertainties side by side, in its own units. `own_errors` are the surrogate's or the draws'."""
    corrections, checked = result.summary.get("two_level", {}).get("errors", {}), result.summary.get("quantity_errors")
    budget = result.summary["error_budget"] = {}
    for name in result["quantity_names"]:
        error = checked[name] if checked else {"space": None, "time": None}
        budget[name] = {
            "data": result["statistics"][name]["std"],
            "mesh": error["space"],
            "step": error["time"],
            **({"sizes": error["sizes"]} if "sizes" in error else {}),
            "surrogate": own_errors[name] + corrections.get(name, 0),
        }


def _advice(case: Case, asked: PlanSettings, plan: Plan, keys: dict[str, Any]) -> str:
    if plan.data_part >= asked.tolerance:
        return (
            f"The data error alone exceeds the tolerance: at {asked.confidence:.0%} confidence it gives "
            f"{plan.data_part:.3g}, against {asked.tolerance:.3g}. No mesh or time step can help; reduce [data_error]."
        )
    if plan.offer is None:
        return "No mesh and time step were found, within the size limits, that meet the tolerance when they are run."
    when = "at every time" if asked.worst_time else f"at the end time, t = {case.time.end:g},"
    advice = (
        f"For an error under {asked.tolerance:.3g} {when} with {asked.confidence:.0%} confidence, use {as_keys(keys)}."
    )
    if plan.worst is None:
        return f"{advice} That is an extrapolation: it was too large to run as a check."
    if plan.worst <= asked.tolerance:
        return f"{advice} A run with these gave {plan.worst if asked.worst_time else plan.end:.3g}."
    return (
        f"{advice} A run with these gave {plan.end:.3g} there, but {plan.worst:.3g} at t = {plan.worst_time:.3g}. "
        'To aim at the worst time, set plan.time = "worst".'
    )


def record_plan(result: Record, case: Case, asked: PlanSettings, plan: Plan) -> None:
    keys = {**({} if case.vessel else plan.offer.keys), "time.step": float(f"{plan.tau:.9g}")} if plan.offer else {}
    entry = result.summary["plan"] = {
        "tolerance": asked.tolerance,
        "confidence": asked.confidence,
        "data_part": plan.data_part,
    }
    entry |= {
        "time": "worst" if asked.worst_time else "end",
        "feasible": bool(keys),
        "advice": _advice(case, asked, plan, keys),
    }
    if plan.offer:
        cost = work(case, plan.offer.cells / case.mesh.cell_count, case.time.end / plan.tau) / work(case)
        entry |= {"h": plan.offer.ratio * case.mesh.h, "tau": plan.tau, "set": keys, "relative_cost": cost}
        entry |= {"bound_at_end": plan.end, "bound_at_worst_time": plan.worst, "worst_time": plan.worst_time}
        if plan.worst is None:
            result.warn(Kind.BOUND, "plan", f"plan: {entry['advice']}")
