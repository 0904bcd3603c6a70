"""Whether the size classes hold all of a case's data, and can follow its formulas."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from thermo_fd.doubts import Doubt, Kind
from thermo_fd.model.case import Case
from thermo_fd.model.checks.scales import sampled_times
from thermo_fd.model.evaluation import Values, evaluate_at
from thermo_fd.model.formulas.expressions import Expression
from thermo_fd.model.quadrature.grids import rough_in_size, sizes_for
from thermo_fd.model.sizes.classes import Classes
from thermo_fd.model.sizes.rules import Rule, rule_for

# A smaller share of the mass or of the number is less than the error of the classes themselves.
_MOST_MISSED = 1e-3
# Of the mass and of Σ i² u, which light scattering sees. A tolerance that is smaller takes their place.
_MOST_CUT_OFF = {"mass": 0.01, "Σ i² u": 0.05}
# Data are looked at up to this many times the largest size.
_BEYOND = 1000
_SAMPLED_POINTS = 5
_SAMPLED_TIMES = 4


def _numbers(values: Values) -> dict[str, float]:
    return {name: value for name, value in values.items() if not np.ndim(value)}


def _by_size(case: Case, formula: Expression, rule: Rule, values: Values) -> np.ndarray:
    """The terms of its sum, over (size, some places and times)."""
    points = case.mesh.points[np.linspace(0, len(case.mesh.points) - 1, _SAMPLED_POINTS).astype(int)]
    times, sizes = np.union1d(0, sampled_times(case, values, [formula])), rule.sizes[:, None]
    others = {name: Expression(name) for name in formula.names - {"i"}}
    terms = []
    for time in times[:: 1 + len(times) // _SAMPLED_TIMES]:
        known = {name: evaluate_at(case, leaf, points, values, time) for name, leaf in others.items()}
        terms.append(rule.weights[:, None] * formula.evaluate({**known, "i": sizes}) * np.ones(len(points)))
    return np.hstack(terms)


def badly_gathered(case: Case, values: Values, is_due: Callable[[Expression], bool]) -> Iterator[str]:
    """A rule is fitted at the case's own parameters. Here it is compared with a denser one, fitted at these."""
    for formula, rule in case.sizing.rules.items():
        if formula.names - {"i"} and is_due(formula):
            denser = rule_for(formula, Classes(case.classes.largest, 24), _numbers(values))
            own, true = (np.vander(r.sizes, 2).T @ _by_size(case, formula, r, values) for r in (rule, denser))
            if (np.abs(own - true).max(axis=1) > _MOST_MISSED * np.abs(true).max(axis=1)).any():
                yield (
                    f"{formula.key}: it changes too sharply with the size i to be gathered into classes, where that "
                    "size is not fixed. Widen the distribution, or make a separate case for each value."
                )


def _lies_between_classes(case: Case, values: Values, function: Expression) -> bool:
    """Whether most of a function's range is taken only at sizes that are not classes."""
    numbers, sizes = {**case.parameters, **_numbers(values)}, case.classes.sizes
    if not function.names <= {"i", *numbers}:
        return False
    at_classes, between = (function.evaluate({**numbers, "i": i}) for i in (sizes, sizes_for(case, values, [function])))
    return bool(np.ptp(at_classes) < np.ptp(between) / 2)


def order_of_gathering(case: Case, values: Values, counts: Sequence[int]) -> float:
    """How fast the data's error falls over these rising numbers of classes to a doubling.

    It is 2 for a broad distribution. One that is narrower than a class may gain as little as the first order.
    """
    orders = [np.inf]
    for formula, rule in case.sizing.rules.items():
        amounts = np.abs(np.nan_to_num(_by_size(case, formula, rule, values), posinf=0, neginf=0)).sum(axis=1)
        spreads = np.array([amounts @ Classes(case.classes.largest, count).spread_of(rule.sizes) for count in counts])
        with np.errstate(divide="ignore", invalid="ignore"):
            orders += list(-np.diff(np.log(spreads)) / np.diff(np.log(counts)))
    return float(np.nanmin(orders))


def misread_formulas(case: Case, values: Values) -> Iterator[Doubt]:
    for (key, formula), is_amount in case.sizing.at_classes.items():
        if case.sizing.depends_on_widths(formula, is_amount):
            text = (
                "a species' own field is all that its class holds, so this changes with sizes.per_doubling and has no "
                "limit. Use a total, such as sum(u), in whatever is not proportional to the field"
            )
            yield Doubt(Kind.MEANING, key, f"{key}: {text}.")


def missed_sizes(case: Case, values: Values) -> Iterator[Doubt]:
    for key, functions in rough_in_size(case, values).items():
        if any(_lies_between_classes(case, values, function) for function in functions):
            text = "it has a feature in the size i that lies between two classes, so none sees it"
            yield Doubt(Kind.RESOLUTION, key, f"{key}: {text}. Widen that feature, or raise sizes.per_doubling.")


def cut_data(case: Case, values: Values) -> Iterator[Doubt]:
    largest = case.classes.largest
    for key, formula in case.sizing.data.items():
        if not formula.names and formula.evaluate({}) == 0:
            continue
        if "i" not in formula.names and not case.families.used_by([formula]):
            if largest > 1 and _by_size(case, formula, Rule(case.classes, np.ones(1), np.ones(1)), values).any():
                text = f"it has no i, so every whole size up to {largest:,} has this value"
                yield Doubt(Kind.MEANING, key, f"{key}: {text}. For monomers alone, multiply it by step(1.5 - i).")
            continue
        rule = rule_for(formula, Classes(min(_BEYOND * largest, 2**52), 1), _numbers(values), also_at=largest)
        number = np.abs(np.nan_to_num(_by_size(case, formula, rule, values), posinf=0, neginf=0)).sum(axis=1)
        for power, (what, most) in enumerate(_MOST_CUT_OFF.items(), 1):
            moment, most = rule.sizes**power * number, min(most, case.settings.accuracy.tolerance or 1)
            if (cut := moment[rule.sizes > largest].sum()) > most * moment.sum():
                percent = float(f"{100 * cut / moment.sum():.2g}")
                text = f"{percent:g}% of its {what} or more is in sizes above sizes.largest = {largest:,}"
                remedy = "Raise sizes.largest, or end the formula with a factor step(... - i)"
                yield Doubt(Kind.MEANING, key, f"{key}: {text}, and is left out. {remedy}.")
                break
