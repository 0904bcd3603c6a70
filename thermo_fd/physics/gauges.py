"""What is read at every step to judge a run's health. `model.checks.health` does the judging."""

from collections.abc import Iterator

import ufl

from thermo_fd.arrays.graph import Expr, Symbol
from thermo_fd.arrays.operations import join, maximum
from thermo_fd.model.checks.health import BLOCKING, Gauge
from thermo_fd.physics.step import Step

_Readings = Iterator[tuple[list[Gauge], Expr]]


def _extremes(step: Step, watch_swings: bool) -> _Readings:
    for family in step.case.families:
        new, now, rows = step.new[family.name], step.now[family.name], len(family.fields)
        swings = watch_swings and new is not now
        if swings or family.kind != "heat":
            yield [Gauge("high", field) for field in family.fields], maximum(new, rows)
            yield [Gauge("low", field) for field in family.fields], (lowest := maximum(-new, rows))
            yield [Gauge("late low", field) for field in family.fields], lowest
        if swings:
            move, last_move = new - now, now - step.before[family.name]
            reversal = ufl.max_value(ufl.min_value(move, -last_move), ufl.min_value(-move, last_move))
            yield [Gauge("zigzag", family.name)], maximum(reversal)


def _stiffness(step: Step, live: frozenset[str]) -> _Readings:
    """The explicit terms whose rates are known: how fast each answers a change in its own field."""
    case, c, length = step.case, step.coefficients, step.clock.length
    for site in case.families.of_kind("deposit"):
        if "capacity" in site.coefficients:
            key, capacity = (
                case.coefficients[site.coefficients["capacity"]][0].key.split(" (")[0],
                c.of(site, "capacity"),
            )
            yield [Gauge("fill", key)], maximum(c.sum_over_species(step.new[site.name] / capacity))
            if not case.time.implicit_blocking:
                rate = c.filling_rate(site, step.new["u"]) - c.of(site, "B")
                yield [Gauge("stiffness", f"{BLOCKING} {key}")], length * maximum(rate)
    if "rate" in live:
        losing = c.named("rate") * step.collisions.partners(step.known["u"])
        yield [Gauge("stiffness", "aggregation.rate")], length * maximum(losing)
    if "breakup" in live:
        yield [Gauge("stiffness", "aggregation.breakup")], length * maximum(step.breakup_rate)


def _coefficients(step: Step, live: frozenset[str]) -> _Readings:
    """Only those that use the fields. The others are checked before the run."""
    case = step.case
    for name in (
        name for name, entries in case.coefficients.items() if name in live and case.families.used_by(entries)
    ):
        values = step.coefficients.named(name)
        yield [Gauge("most", name)], maximum(values)
        yield [Gauge("least", name)], maximum(ufl.conditional(ufl.eq(values, values), -values, float("inf")))


def gauges_of(step: Step, live: frozenset[str]) -> tuple[list[Gauge], Symbol]:
    """The gauges, and a column of their readings on this rank."""
    case = step.case
    plain_coupling = case.mollifier is None and {"T", "F"} <= live
    watch_swings = plain_coupling or case.families.used_by(case.driving_expressions())
    found = [*_extremes(step, watch_swings), *_stiffness(step, live), *_coefficients(step, live)]
    return [gauge for gauges, _ in found for gauge in gauges], join([readings for _, readings in found])
