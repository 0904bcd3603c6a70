"""A distribution as a case file states it: of an uncertain input, or of a prior."""

import math
from dataclasses import replace
from typing import Any

from thermo_fd.errors import nearest
from thermo_fd.inputs.case.schema import REQUIRED, Table, describe
from thermo_fd.model import limits
from thermo_fd.model.settings.uq import Covariance, Distribution

# The least value that each argument must exceed, and its default.
_ANY = (-math.inf, REQUIRED)
_POSITIVE = (0, REQUIRED)
_DISTRIBUTIONS: dict[str, dict[str, tuple[float, Any]]] = {
    "uniform": {"min": _ANY, "max": _ANY},
    "normal": {"mean": _ANY, "std": _POSITIVE},
    "lognormal": {"median": _POSITIVE, "sigma": _POSITIVE},
    "loguniform": {"min": _POSITIVE, "max": _POSITIVE},
    "beta": {"alpha": _POSITIVE, "beta": _POSITIVE, "min": (-math.inf, 0), "max": (-math.inf, 1)},
    "truncnormal": {"mean": _ANY, "std": _POSITIVE, "min": (-math.inf, None), "max": (-math.inf, None)},
}
_SPELLINGS = {"truncatednormal": "truncnormal", "truncnorm": "truncnormal", "gaussian": "normal"}
_FIELD_KEYS = ("correlation_length", "covariance", "terms")


def require_ordered(table: Table, lower: float, upper: float) -> None:
    if not lower < upper:
        table.fail("min", f"it must be below max, but they are {lower:g} and {upper:g}.")


def read_distribution(uncertain: Table, name: str, more_keys: tuple[str, ...] = ()) -> Distribution:
    if type(given := uncertain.raw(name)).__module__.startswith("chaospy") or hasattr(given, "stochastic_dependent"):
        if not hasattr(given, "inv") or len(given) != 1 or given.stochastic_dependent:
            uncertain.fail(name, "expected a chaospy distribution of one variable. For several, see uq.correlations.")
        return Distribution("chaospy", {}, given)
    keys = {key for arguments in _DISTRIBUTIONS.values() for key in arguments}
    written = uncertain.table(name, ["distribution", *sorted(keys), *more_keys]).text("distribution")
    kind = written.lower().replace("-", "").replace("_", "").replace(" ", "")
    kind = _SPELLINGS.get(kind, kind)
    if kind not in _DISTRIBUTIONS:
        uncertain.fail(f"{name}.distribution", f"{describe(written)} is unknown. {nearest(written, _DISTRIBUTIONS)}")
    table = uncertain.table(name, ["distribution", *_DISTRIBUTIONS[kind], *more_keys])
    table.text("distribution")
    for key in more_keys:
        table.raw(key, None)
    numbers = {key: table.number(key, default, above) for key, (above, default) in _DISTRIBUTIONS[kind].items()}
    arguments = {key: number for key, number in numbers.items() if number is not None}
    require_ordered(table, arguments.get("min", -math.inf), arguments.get("max", math.inf))
    return Distribution(kind, arguments)


def read_uncertain(uncertain: Table, name: str, dimension: int | None) -> Distribution:
    """A number's distribution or, with a correlation length, a random field's."""
    distribution = read_distribution(uncertain, name, _FIELD_KEYS)
    if distribution.kind == "chaospy" or not set(_FIELD_KEYS) & set(written := uncertain.raw(name)):
        return distribution
    table = Table(written, uncertain.key(name), None, uncertain.scope)
    if distribution.kind not in ("normal", "lognormal"):
        table.fail("distribution", "a random field is normal or lognormal.")
    lengths = table.raw("correlation_length")
    lengths = (
        table.per_axis("correlation_length", dimension or len(lengths)) if isinstance(lengths, list) else [lengths]
    )
    numbers = tuple(table.scope.number(length, table.key("correlation_length")) for length in lengths)
    if min(numbers, default=0) <= 0:
        table.fail("correlation_length", "it must be positive.")
    kind, terms = (
        table.text("covariance", "gaussian", ("gaussian", "exponential", "matern")),
        table.integer("terms", None, 1, limits.MODES),
    )
    return replace(distribution, covariance=Covariance(kind, numbers, terms))
