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
    probability, error = found.probability, math.hypot(*parts.values())
    entry = {"threshold": found.threshold, "probability": probability, "errors": dict.fromkeys(_REMEDIES) | parts}
    result["statistics"][name] |= {"exceedance": entry, "exceedance_error": error}
    # A threshold that is well out of reach is an answer, and its error shows how far the draws can see.
    out_of_reach = probability in (0, 1) and error <= 2 * found.one_draw
    if error > _LARGE_SHARE * min(probability, 1 - probability) and not out_of_reach:
        result.warn(
            Kind.SURROGATE,
            f"uq.thresholds.{name}",
            f"The probability that {name} exceeds {found.threshold:g} is rough: it is {probability:.4g}, with a "
            f"standard error of {error:.2g}. {_REMEDIES[max(parts, key=parts.__getitem__)]}",
        )
