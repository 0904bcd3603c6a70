"""What is read at every step to judge a run's health. `model.checks.health` does the judging."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import ufl

from thermo_fd.arrays.graph import SCALAR, UNIFORM, Expr, IndexSet, Shape, Symbol, constant, is_zero, sum_to
from thermo_fd.arrays.operations import join, maximum, mix_rows
from thermo_fd.model.case import Case, role_of
from thermo_fd.model.checks.health import BLOCKING, LEAST_SPECIES_TO_WARN_OF_THE_CUT, Gauge
from thermo_fd.model.checks.walls import possible_faults
from thermo_fd.model.fields import CARRIED, FREE_SHARE, HEAD, Family
from thermo_fd.physics import forms
from thermo_fd.physics.readings.balance import carried_out
from thermo_fd.physics.step import Step

_Readings = Iterator[tuple[list[Gauge], Expr]]
# Each costs a pass over the vertices in every step.
_MOST_PROBES = 6


def _extremes(step: Step, watch_swings: bool) -> _Readings:
    for family in (family for family in step.case.families if family.kind != "head"):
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
        losing = c.named("rate") * step.collisions.stiffness(step.known["u"])
        yield [Gauge("stiffness", "aggregation.rate")], length * maximum(losing)
    if "breakup" in live:
        yield [Gauge("stiffness", "aggregation.breakup")], length * maximum(step.breakup_rate)


def _coefficients(step: Step, live: frozenset[str]) -> _Readings:
    """Only those that use the fields. The others are checked before the run."""
    case = step.case
    for name, entries in case.coefficients.items():
        if name not in live or not case.families.used_by(entries) or role_of(name) == "sorbed":
            continue
        values = step.coefficients.named(name)
        yield [Gauge("most", name)], maximum(values)
        yield [Gauge("least", name)], maximum(ufl.conditional(ufl.eq(values, values), -values, float("inf")))


def _isotherms(step: Step) -> _Readings:
    c = step.coefficients
    for family in (family for family in step.case.families if "sorbed" in family.coefficients):
        key = step.case.stored(family).sorbed[0].key.split(" (")[0]
        yield [Gauge("falling", key)], maximum(-c.outside_retardation(family) - c.storage(family, step.new).slope)


def _places_that_are_read(case: Case) -> dict[str, np.ndarray]:
    """The vertices of the outlets and of the first few probes. Few clusters may get there, but the largest ones."""
    mesh, points = case.mesh, list(dict.fromkeys(q.at for q in case.quantities.values() if q.at))[:_MOST_PROBES]
    outlets = (wall for wall in case.walls if wall.conditions["u"][0].kind == "outflow")
    found = {f" at boundary.{wall.name}": mesh.vertices_of(wall.facets) for wall in outlets}
    return found | {
        f" at {list(at)}": mesh.cells_at(mesh.locate(np.array([at]))[0]) for at in points if not case.vessel
    }


def _near_the_largest(step: Step, live: frozenset[str]) -> _Readings:
    """Σ i² u, which is what light scattering sees and what feels the cut first: in the last doubling, and in all."""
    classes = step.case.classes
    if classes.per_doubling and "rate" in live:
        moments = ufl.max_value(step.new["u"], 0) * constant(classes.sizes[:, None] ** 2)
        space = step.discretisation.space
        for kind, counted in (("top", classes.sizes > classes.largest / 2), ("moment", classes.sizes > 0)):
            total = step.coefficients.sum_over_species(constant(counted[:, None]) * moments)
            yield [Gauge(kind, "")], maximum(total)
            for place, vertices in _places_that_are_read(step.case).items():
                there = constant(np.isin(space.numbers, vertices), space.vertices.columns)
                yield [Gauge(kind, place)], maximum(total * there)


def _cut_collisions(step: Step, live: frozenset[str]) -> _Readings:
    """From each size's greatest concentration. While few clusters have yet met, the share is of all the mass."""
    aggregation, species = step.case.aggregation, step.case.species
    if (
        aggregation is None
        or "rate" not in live
        or step.case.classes.per_doubling
        or species < LEAST_SPECIES_TO_WARN_OF_THE_CUT
    ):
        return
    u, (i, j) = ufl.max_value(maximum(step.new["u"], species), 0), aggregation.classes.pairs
    column, square = Shape(species, UNIFORM), Shape(species, IndexSet("partners", species))
    sizes = constant(i[:, :1])
    cut, every = (
        sum_to(sizes * u * mix_rows(constant(kernel, square.columns), square, u, column), SCALAR)
        for kernel in (aggregation.uncut * (i + j > species), aggregation.uncut)
    )
    exposure = maximum(step.coefficients.named("rate")) * step.clock.time
    whole = ufl.max_value(exposure * every, sum_to(sizes * u, SCALAR))
    yield [Gauge("cut", "model.species")], maximum(exposure * cut / (whole + 1e-290))


def _crossings(step: Step, faults: Collection[str], families: Sequence[Family]) -> _Readings:
    """The water that enters or leaves each wall whose condition can have these faults, over the most anywhere."""
    if step.flow is None:
        return
    case, space = step.case, step.discretisation.space
    outflows = {opening: space.summed(shares) for opening, shares in step.flow.water.outflows.items()}
    most = space.largest(maximum(sum(map(abs, outflows.values())))) + 1e-290
    for family in families:
        for wall, outflow in ((wall, outflows[k]) for k, wall in enumerate(case.walls) if k in outflows):
            for fault in (fault for fault in possible_faults(case, wall, family) if fault in faults):
                key = f"boundary.{wall.name}.{family.name}"
                yield [Gauge(fault, key)], maximum(outflow if fault == "pile-up" else -outflow) / most


def _of_the_flow(step: Step) -> _Readings:
    if FREE_SHARE in step.known:
        yield [Gauge("closed", "medium.deposit_volume")], maximum(-step.known[FREE_SHARE])
    if (flow := step.flow) is None:
        return
    if not is_zero(flow.supplied):
        yield [Gauge("surplus", "flow")], abs(flow.surplus) / (flow.supplied + 1e-290)
    yield from _crossings(step, ("backflow", "pile-up"), step.case.families.of_kind(*CARRIED))
    for family in () if step.case.stabilised else step.case.families.of_kind("heat", *CARRIED):
        current, D = step.coefficients.spreading(family)
        if current.flux and family.name in step.equations:
            peclet = forms.cell_peclet(current.on_cells, D, step.discretisation.space.metric)
            yield [Gauge("peclet", family.name)], maximum(peclet)


def _stirring(step: Step, live: frozenset[str]) -> _Readings:
    """Where nothing but buoyancy can move the water."""
    case, c, space = step.case, step.coefficients, step.discretisation.space
    if step.flow is None or case.wells or "water_source" in live:
        return
    heads = [wall.conditions[HEAD][0].kind for wall in case.walls if wall.conditions[HEAD][0].kind != "no-flow"]
    read = {name for entry in case.coefficients.get("buoyancy", ()) for name in entry.names}
    layered = [
        family
        for family in case.families.of_kind("heat", *CARRIED)
        if read.intersection(family.fields) and any(entry.varies_in_space for entry in family.initial)
        if ("heat_dispersivity" if family.kind == "heat" else "dispersivity") in live
    ]
    if not layered or heads not in ([], ["value"]):
        return
    conductivity, buoyancy = (c.per_axis(name, space.centres) for name in ("conductivity", "buoyancy"))
    pushed = forms.length(forms.darcy_flux([0.0] * len(buoyancy), conductivity, buoyancy))
    speed, spread = (space.largest(maximum(size)) for size in (forms.length(step.flow.water.flux), pushed))
    spread += space.largest(maximum(-pushed))
    yield [Gauge("rest", "flow.buoyancy")], maximum(step.clock.after_a_jump(-speed / (spread + 1e-290), -1.0))
    for family in layered:
        plain = c.named("K") if family.kind == "heat" else c.of(family, "D")
        yield [Gauge("dispersion", family.name)], maximum(c.spreading(family)[1] / (plain + 1e-290) - 1)


def _two_way_flows(step: Step) -> _Readings:
    case, space = step.case, step.discretisation.space
    for quantity in (quantity for quantity in case.quantities.values() if quantity.per_water):
        family, _ = case.families.moved_by(quantity.expression)
        shares = sum(carried_out(step, family, k) for k in case.openings_of(str(quantity.through)))
        if not is_zero(shares):
            net, gross = (space.total(sum_to(part, SCALAR)) for part in (shares, abs(shares)))
            yield [Gauge("two-way", quantity.expression.key)], maximum((gross - abs(net)) / (gross + abs(net) + 1e-290))


def gauges_of(step: Step, live: frozenset[str]) -> tuple[list[Gauge], Symbol]:
    """The gauges, and a column of their readings on this rank."""
    case = step.case
    plain_coupling = case.mollifier is None and {"T", "F"} <= live
    watch_swings = plain_coupling or case.families.used_by(case.driving_expressions())
    found = [*_extremes(step, watch_swings), *_stiffness(step, live), *_coefficients(step, live)]
    # Checkpoints hold the readings in this order, so a new kind of gauge goes last.
    found += [*_isotherms(step), *_cut_collisions(step, live), *_of_the_flow(step), *_near_the_largest(step, live)]
    found += _crossings(step, ("backflow",), case.families.of_kind("heat"))
    found += _crossings(step, ("feed",), case.families.of_kind("heat", *CARRIED))
    found += [*_stirring(step, live), *_two_way_flows(step)]
    return [gauge for gauges, _ in found for gauge in gauges], join([readings for _, readings in found])
