"""Where the mass goes in one step. Each entry comes from its own term, so the closure of the balance is a test."""

from collections.abc import Iterator

import ufl

from thermo_fd.arrays.graph import SCALAR, UNIFORM, ZERO, Expr, Shape, constant, expand, is_zero, sum_to
from thermo_fd.fem.terms import Term
from thermo_fd.model.case import AMOUNTS, Substance
from thermo_fd.model.fields import FREE_SHARE, Family
from thermo_fd.physics import forms
from thermo_fd.physics.coefficients import Coefficients
from thermo_fd.physics.discretisation import State, stored_name
from thermo_fd.physics.step import Step

# The sum of a term is a loss from the system. Its account, and the sign that turns it into the entry that users read.
_ENTRIES = {
    "decayed": ("decayed", 1),
    "lost_past_n": ("lost_past_n", 1),
    "coupling": ("coupling", -1),
    "source": ("source", -1),
}


def _per_field(step: Step, family: Family, values: Expr) -> Expr:
    """The sum over this rank's vertices."""
    shape = step.discretisation.shapes[family.name]
    return ZERO if is_zero(values) else sum_to(expand(values, shape), Shape(shape.rows, UNIFORM))


def in_monomers(family: Family, per_field: Expr) -> Expr:
    return ZERO if is_zero(per_field) else sum_to(constant(family.sizes[:, None]) * per_field, SCALAR)


def _losses(step: Step, family: Family) -> Iterator[tuple[Term, Expr]]:
    """Each term that has a wall or an account, summed over all the test functions."""
    weights = dict.fromkeys(step.deposit_terms.get(family.name, ()), step.coefficients.volumes(family))
    if family.name in step.equations:
        for term, (scale, entries) in step.equations[family.name].matrices.items():
            weights[term] = scale * step.discretisation.assembler.column_sums(entries)
    for term, weight in weights.items():
        if term.wall is not None or term.account is not None:
            yield term, _per_field(step, family, weight * step.solved(term.operand))


def carried_out(step: Step, family: Family, opening: int) -> Expr:
    """The weights of a family's values in what the water takes through an opening."""
    assembler, c = step.discretisation.assembler, step.coefficients
    term = (c.heat_current if family.kind == "heat" else c.medium.darcy).through(opening, 1.0)
    return term.operand * assembler.column_sums(assembler.entries_of(term.form, term.coefficient, opening))


def water_carrying(step: Step, family: Family, opening: int) -> Expr:
    """This rank's share of the outward flux that a family would have there if it were 1 everywhere."""
    weights = carried_out(step, family, opening)
    return ZERO if is_zero(weights) else sum_to(weights, SCALAR)


def outflows(step: Step, family: Family) -> list[Expr]:
    """This rank's share of the outward flux through each opening, with one row per field."""
    discretisation, found = step.discretisation, [ZERO] * len(step.case.openings)
    if family.kind == "head" and step.flow:
        return [_per_field(step, family, step.flow.water.outflows.get(number, ZERO)) for number in range(len(found))]
    for term, loss in _losses(step, family):
        if term.wall is not None:
            found[term.wall] += loss
    for number, wall in enumerate(step.case.openings):
        # What a wall with a given value lets in is what is left over in the equation there.
        if any(condition.kind == "value" for condition in wall.conditions[family.name]):
            held = constant(discretisation.dirichlet[family.name] == number, discretisation.space.vertices.columns)
            found[number] -= _per_field(
                step, family, held * step.equations[family.name].residual(step.new[family.name])
            )
        if family.kind == "heat":
            found[number] += _per_field(step, family, carried_out(step, family, number) * step.new[family.name])
    return found


def _with_water(step: Step, heat: Family) -> Expr:
    """∫ θ ∇·q: water that appears within the medium has the temperature that it finds."""
    assembler, flux = step.discretisation.assembler, step.coefficients.heat_current.flux
    divergence = sum(carried_out(step, heat, opening) for opening in range(len(step.case.openings)))
    divergence -= assembler.column_sums(assembler.entries_of(forms.drift, flux, None))
    return _per_field(step, heat, divergence * step.new[heat.name])


def _per_vertex(family: Family, state: State, stored: Expr, c: Coefficients, mean: bool = True) -> Expr:
    """A step takes the retardation at one value. The amount that is held has its `mean` from zero to there."""
    free = 1.0 if family.kind in ("heat", "deposit") else state.get(FREE_SHARE, 1.0)
    held = 1.0 if family.kind == "head" else c.outside_retardation(family, mean) * state[family.name] + stored
    return c.volumes(family) * free * held


def amounts(step: Step, substance: Substance, state: State, coefficients: Coefficients) -> list[Expr]:
    """This rank's share of each of `substance.amounts`. It is found from the fields, not from what the steps stored."""
    found = dict.fromkeys(substance.amounts, ZERO)
    for family in substance.families:
        stored = coefficients.storage(family).amount if stored_name(family) in state else ZERO
        amount = _per_field(step, family, _per_vertex(family, state, stored, coefficients))
        found[AMOUNTS[family.kind]] += in_monomers(family, amount)
    return list(found.values())


def _medium_change(step: Step, substance: Substance) -> Expr:
    """The rate c ∂t (n ρ), by the scheme's own product rule: each level's factors less those that the step took."""
    clock, gaps = step.clock, []
    times = (clock.time, clock.pulse_time), clock.earlier(1), clock.earlier(2)
    for state, time in zip((step.new, step.now, step.before), times, strict=True):
        there, gap = step.coefficients_at(state, *time), ZERO
        for family in substance.families:
            stored = state.get(stored_name(family), ZERO)
            own = _per_vertex(family, state, stored, there)
            taken = _per_vertex(family, state, stored, step.coefficients, mean=False)
            gap += in_monomers(family, _per_field(step, family, own - taken))
        gaps.append(gap)
    return (gaps[0] - clock.history(*gaps[1:])) / clock.span


def rates(step: Step, substance: Substance) -> dict[str, Expr]:
    """This rank's share of the rate of each total but "in" and "out"."""
    losses = [(term.account, in_monomers(f, loss)) for f in substance.families for term, loss in _losses(step, f)]
    leaks = step.case.aggregation is not None and not step.case.aggregation.closed
    found = {}
    if "medium_change" in substance.totals:
        displaced = sum(loss for account, loss in losses if account == "medium_change")
        found["medium_change"] = _medium_change(step, substance) - displaced
    if "with_water" in substance.totals:
        found["with_water"] = _with_water(step, substance.families[0])
    for entry in (entry for entry in substance.totals if entry in _ENTRIES):
        wanted, sign = _ENTRIES[entry]
        found[entry] = sign * sum(
            loss for account, loss in losses if account == wanted and (leaks or entry != "lost_past_n")
        )
    return found


def in_and_out(family: Family, fluxes: list[Expr]) -> dict[str, Expr]:
    """From the true fluxes, summed over the ranks: each wall's net flux of each field counts as one or the other."""
    return {
        entry: sum(in_monomers(family, ufl.max_value(sign * flux, 0)) for flux in fluxes if not is_zero(flux))
        for entry, sign in (("in", -1), ("out", 1))
    }
