"""A probability of a sweep, with its error."""

import math

from thermo_fd.analysis.accuracy.errors import QuantityError
from thermo_fd.analysis.uncertainty.exceedance import Exceedance
from thermo_fd.doubts import Kind
from thermo_fd.results.record import Record

# From this share of a probability, or of its complement, two standard errors leave not even its first digit.
_LARGE_SHARE = 0.25
_REMEDIES = {
    "surrogate": "Most of that is the surrogate's: lower uq.tolerance, or raise uq.samples.",
    "draws": "The draws are too few for so rare an event.",
    "discretisation": "Most of that is from the mesh and the step: refine them.",
}
_WHEN_SAMPLED = {
    "draws": "The draws are too few for so rare an event: raise uq.max_samples, or uq.samples if it is set."
}


def _from_two_levels(result: Record, name: str, found: Exceedance) -> float:
    correction = result.summary.get("two_level", {"errors": {}})
    if name not in correction["errors"]:
        return 0.0
    relative = correction["relative_errors"][name] * abs(found.threshold)
    return found.from_error(found.threshold, relative or correction["errors"][name])


def record_exceedance(result: Record, name: str, found: Exceedance, near: QuantityError | None) -> None:
    """`near` is the output's discretisation error near its threshold, if that is known."""
    parts = {"surrogate": math.hypot(found.from_surrogate, _from_two_levels(result, name, found))}
    parts["draws"] = found.from_draws
    if near and near.own.total is not None and math.isfinite(near.own.total):
        parts["discretisation"] = found.from_error(near.value, near.own.total)
    record_probability(result, name, found.threshold, found.probability, parts, one_draw=found.one_draw)


def record_probability(
    result: Record, name: str, threshold: float, probability: float, parts: dict[str, float], *, one_draw: float
) -> None:
    """`parts` has those of its error. `one_draw` is the least probability that the draws can show."""
    error, remedies = math.hypot(*parts.values()), _REMEDIES | (_WHEN_SAMPLED if "sampling" in result else {})
    entry = {"threshold": threshold, "probability": probability, "errors": dict.fromkeys(_REMEDIES) | parts}
    result["statistics"][name] |= {"exceedance": entry, "exceedance_error": error}
    # A threshold that is well out of reach is an answer, and its error shows how far the draws can see.
    out_of_reach = probability in (0, 1) and error <= 2 * one_draw
    if error > _LARGE_SHARE * min(probability, 1 - probability) and not out_of_reach:
        result.warn(
            Kind.SURROGATE,
            f"uq.thresholds.{name}",
            f"The probability that {name} exceeds {threshold:g} is rough: it is {probability:.4g}, with a "
            f"standard error of {error:.2g}. {remedies[max(parts, key=parts.__getitem__)]}",
        )
