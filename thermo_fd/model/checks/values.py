"""Checks of a case's values on its mesh, made before anything is solved."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from thermo_fd.errors import InputError, nearest
from thermo_fd.model.case import Case, PerSpecies, Wall, quantity_leaf, role_of
from thermo_fd.model.checks.sizes import badly_gathered
from thermo_fd.model.evaluation import Values, evaluate_at, over_the_run, points_of
from thermo_fd.model.fields import CARRIED, FREE_SHARE
from thermo_fd.model.formulas.expressions import COORDINATES, ZERO, Expression, region_of
from thermo_fd.model.kernels import tabulated

_UNDEFINED = "the expression is undefined or infinite"
_MOST_WITH_SUMS = 6


class Rule(NamedTuple):
    """What a coefficient must satisfy. `fatal` is false for a rate, with which a solve still makes sense."""

    meaning: str
    positive: bool
    fatal: bool = True
    most: float = np.inf

    def allows(self, values: Any) -> Any:
        return (values > 0 if self.positive else values >= 0) & (values <= self.most)

    def complaint(self, value: float) -> str:
        wanted = "must be positive" if self.positive else "cannot be negative"
        return (
            f"{self.meaning} {f'cannot exceed {self.most:g}' if value > self.most else wanted}, but it is {value:.4g}"
        )


_RULES = {
    "K": Rule("a conductivity", True),
    "D": Rule("a diffusivity", True),
    "conductivity": Rule("a conductivity", True),
    "heat_capacity": Rule("a heat capacity", True),
    "deposit_volume": Rule("a volume", False, fatal=False),
    "capacity": Rule("a capacity", True),
    "porosity": Rule("a porosity", True, most=1.0),
    "retardation": Rule("a retardation", True),
    **dict.fromkeys(("dispersivity", "dispersivity_across", "heat_dispersivity"), Rule("a dispersivity", False)),
    **dict.fromkeys(
        ("A", "B", "rate", "decay", "deposit_decay", "sorbed_decay", "breakup"), Rule("a rate", False, fatal=False)
    ),
}


def rule_for(case: Case, coefficient: str) -> Rule | None:
    if role_of(coefficient) == "D" and (case.vessel or "dispersivity" in case.coefficients):
        return Rule("a diffusivity", False)
    return _RULES.get(role_of(coefficient))


class Flaw(NamedTuple):
    message: str
    fatal: bool = True

    @property
    def key(self) -> str:
        return self.message.partition(":")[0]


def _where(expression: Expression, points: np.ndarray, times: np.ndarray, good: np.ndarray) -> str:
    """The place and the time of the first value that is not good."""
    time, point = np.unravel_index(np.argmin(good), good.shape)
    where = [f"{n} = {x:.4g}" for n, x in zip(COORDINATES, points[point], strict=False) if good.shape[1] > 1]
    where += [f"t = {times[time]:.4g}"] if "t" in expression.names else []
    return f" at {', '.join(where)}." if where else "."


def _thinned(case: Case, entries: PerSpecies) -> PerSpecies:
    """The distinct ones. Of those that each work out a sum of the fields, a few will do: the run watches them all."""
    entries = tuple(dict.fromkeys(entries))
    dear = entries and entries[0].has_sums and case.families.used_by(entries[:1])
    return (*entries[: -1 : 1 + len(entries) // _MOST_WITH_SUMS], entries[-1]) if dear else entries


def _expressions(
    case: Case, values: Values, is_due: Callable[[Expression], bool]
) -> Iterator[tuple[Expression, np.ndarray, Rule | None]]:
    """All that the steps read, each with the points where they read it."""
    for name, entries in case.coefficients.items():
        for entry in filter(is_due, _thinned(case, entries)):
            value, rule = values.get(str(entry.head)), rule_for(case, name)
            # A fit comes this way at every solve, so a plain number that is sound is passed quickly.
            if entry.arguments or not (isinstance(value, float) and rule and rule.allows(value) and value < np.inf):
                yield entry, points_of(case, name, values), rule
    for family in case.families:
        yield from ((source, case.mesh.points, None) for source in filter(is_due, _thinned(case, family.source)))
    for place in case.openings:
        if data := [c.data for group in place.conditions.values() for c in group if c.data.key and is_due(c.data)]:
            mesh = case.mesh
            points = mesh.points[mesh.vertices_of(place.facets)] if isinstance(place, Wall) else np.array([place.at])
            yield from ((expression, points, None) for expression in dict.fromkeys(data))


def flaws(case: Case, values: Values, changed: Iterable[str] | None = None) -> Iterator[Flaw]:
    """Each expression that is undefined on the mesh, and each coefficient that is not physical.

    With `changed`, only the expressions that use one of those parameters are tried.
    """
    names = None if changed is None else frozenset(changed)

    def is_due(expression: Expression) -> bool:
        return names is None or not names.isdisjoint(expression.names)

    for expression in filter(is_due, dict.fromkeys(case.initial)):
        good = np.isfinite(evaluate_at(case, expression, case.mesh.points, values, 0.0))[None]
        if not good.all():
            yield Flaw(f"{expression.key}: {_UNDEFINED}{_where(expression, case.mesh.points, np.zeros(1), good)}")
    for family in case.families.of_kind(*CARRIED):
        for own, isotherm in zip(
            family.fields, case.coefficients.get(family.coefficients.get("sorbed", ""), ()), strict=False
        ):
            if own in isotherm.names and is_due(isotherm):
                at_zero = over_the_run(case, isotherm.substitute(own, ZERO), case.mesh.points, values)[1]
                if not np.isfinite(at_zero).all():
                    yield Flaw(
                        f"{isotherm.key}: {_UNDEFINED} at {own} = 0, where every isotherm must have a value. "
                        "Add a small number under its logarithm or its negative power."
                    )
    # Closed pores spoil the coefficients too, so they come first.
    if FREE_SHARE in case.families.derived:
        good = (evaluate_at(case, free := Expression(FREE_SHARE), case.mesh.points, values, 0.0) > 0)[None]
        if not good.all():
            where = _where(free, case.mesh.points, np.zeros(1), good)
            yield Flaw(f"medium.deposit_volume: the initial deposit already closes the pores{where}")
    for expression, points, rule in _expressions(case, values, is_due):
        times, found = over_the_run(case, expression, points, values)
        if not (good := np.isfinite(found)).all():
            yield Flaw(f"{expression.key}: {_UNDEFINED}{_where(expression, points, times, good)}")
        elif rule and not (good := rule.allows(found)).all():
            cause = rule.complaint(found[~good][0])
            yield Flaw(f"{expression.key}: {cause}{_where(expression, points, times, good)}", rule.fatal)
    if case.aggregation and (formula := case.aggregation.formula) and is_due(formula):
        kernel = tabulated(formula, case.aggregation.classes, values)
        if not (np.isfinite(kernel) & (kernel >= 0)).all():
            yield Flaw("aggregation.kernel: it must be finite, with no negative entry.")
    yield from (Flaw(message) for message in badly_gathered(case, values, is_due))
    for expression in filter(is_due, case.data_error.values()):
        if not 0 <= np.min(expression.evaluate(values)) < np.inf:
            yield Flaw(f"{expression.key}: a distance must be finite and cannot be negative.")


def check_values(case: Case, values: Values, changed: Iterable[str] | None = None) -> None:
    for flaw in flaws(case, values, changed):
        raise InputError(flaw.message)


def check_regions(case: Case) -> None:
    read = [
        *(quantity.expression for quantity in case.quantities.values()),
        *(o.value for o in case.settings.observations),
    ]
    for expression in (*case.driving_expressions(), *case.initial, *read):
        for region in map(region_of, sorted(expression.names)):
            if region is not None and region not in case.mesh.regions:
                hint = (
                    nearest(region, case.mesh.regions)
                    if case.mesh.regions
                    else "Regions are physical groups of a Gmsh file."
                )
                raise InputError(f"{expression.key}: the mesh has no region '{region}'. {hint}")


def require_water(case: Case, moving: Expression, through: str) -> None:
    """Refuse a concentration where no water can carry the field."""
    kind = case.families.moved_by(moving)[0].kind
    is_given = any(entry != ZERO for entry in case.coefficients[case.flow]) and case.flow in case.live_terms(
        case.parameters, [*case.settings.uq.uncertain, *case.settings.estimate.unknowns]
    )
    if kind == "head":
        raise InputError(f'{moving.key}: the water has no concentration. For its discharge, write flux = "water".')
    if not (case.solves_flow or is_given):
        raise InputError(f"{moving.key}: no water flows through '{through}'. Give a velocity, or use value and at.")
    if kind == "heat" and not case.carries_heat:
        raise InputError(f"{moving.key}: the water carries no heat in this case. Give medium.heat_capacity.")


def _require_operands_in_time(case: Case, name: str) -> None:
    quantity = case.quantities[name]
    first = 0.0 if quantity.cumulative else quantity.after if quantity.is_peak else case.time_of(name)
    for operand in case.with_operands([name])[1:]:
        if case.quantities[operand].time is not None and first < (known := case.time_of(operand)):
            raise InputError(
                f"quantities.{name}: it is needed from t = {first:g}, but it reads {operand}, which is known only at "
                f"t = {known:g}. Take the time, the peak or the integral in a quantity of its own, and read both."
            )


def check_quantities(case: Case) -> None:
    for name, quantity in case.quantities.items():
        key, time = quantity.expression.key.removesuffix(".value").removesuffix(".flux"), case.time_of(name)
        if quantity.at is not None and case.mesh.locate(np.array([quantity.at]))[0][0] < 0:
            raise InputError(f"{key}.at: the point {list(quantity.at)} is outside the mesh.")
        if not 0 <= time <= case.time.end * (1 + 1e-9):
            raise InputError(f"quantities.{name}.time: {time:g} is not between 0 and time.end = {case.time.end:g}.")
        if quantity.after >= case.time.end:
            raise InputError(f"quantities.{name}.after: {quantity.after:g} is not before time.end = {case.time.end:g}.")
        _require_operands_in_time(case, name)
        if quantity.per_water:
            require_water(case, quantity.expression, str(quantity.through))
        points = case.mesh.sample.centres if quantity.at is None else np.array([quantity.at])
        operands = set(map(quantity_leaf, quantity.operands or ()))
        for node in quantity.expression.walk():
            if node.arguments and not case.families.used_by([node]) and operands.isdisjoint(node.names):
                found = evaluate_at(case, node, points if node.varies_in_space else points[:1], case.parameters, time)
                if not (good := ~np.isnan(found)[None]).all():
                    where = _where(node, points, np.array([time]), good)
                    raise InputError(f"{quantity.expression.key}: the expression is undefined{where}")
