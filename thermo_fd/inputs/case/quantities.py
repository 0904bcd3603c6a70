"""The [quantities] table."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Literal

from thermo_fd.errors import nearest
from thermo_fd.inputs.case.schema import Table, formula
from thermo_fd.inputs.case.settings.observations import read_plane
from thermo_fd.model.case import PLANE, Quantity, quantity_leaf
from thermo_fd.model.fields import CARRIED, FREE_SHARE, Families, Family
from thermo_fd.model.formulas.expressions import ZERO, Expression, call
from thermo_fd.model.formulas.parser import Vocabulary, parse
from thermo_fd.model.settings.observations import ObservationSource
from thermo_fd.model.sizes.species import own_field

_FORMS = {
    "integral": {"integral"},
    "value": {"value", "at"},
    "flux": {"flux", "through"},
    "plane": {"flux", "at"},
    "concentration": {"concentration", "through"},
    "formula": {"formula"},
}
_TIMING = ("time", "cumulative", "after")
_EXAMPLES = (
    'write { integral = "..." }, { value = "...", at = [...] }, { flux = "u1", through = "..." }, '
    '{ concentration = "u1", through = "..." } or { formula = "..." }.'
)


def _summed_flux(table: Table, families: Families, key: str) -> Expression:
    """A weighted sum of the fluxes of all the sizes."""
    fields, scope = frozenset(families["u"].fields), table.scope
    tree = formula(table.text(key), table.key(key), scope.vocabulary.with_names([*scope.values, *fields]))
    empty = tree.substitute_all(dict.fromkeys(fields, ZERO)).evaluate(scope.values)
    if tree.names.isdisjoint(fields) or not tree.is_affine_in(fields) or empty != 0:
        table.fail(key, 'a formula here must be proportional to u, such as "sum(i * u)" for the mass.')
    return tree


def read_flux(table: Table, families: Families, key: str = "flux") -> Expression:
    """The field whose flux the table names. That of the water is held as the head's."""
    moving = dict(zip(["water"], (family.fields[0] for family in families.of_kind("head")), strict=False))
    moving |= {name: name for family in families.of_kind("heat", *CARRIED) for name in family.fields}
    if "(" in (field := table.text(key)):
        return _summed_flux(table, families, key)
    moving = {name: own for name, own in moving.items() if not table.scope.vocabulary.is_shared(name)}
    if field not in moving:
        hint = "The flux of water needs a [flow] table." if field == "water" else nearest(field, moving)
        hint = (
            'For the mass of all sizes, write "sum(i * u)".'
            if re.fullmatch(r"u\d*", field) and len(families["u"].fields) > 1
            else hint
        )
        table.fail(key, f"'{field[:40]}' is not a field that moves. {hint}")
    return Expression(moving[field], key=table.key(key))


def _time(table: Table) -> float | Literal["peak"] | None:
    """A parameter that is called peak keeps its meaning."""
    if "time" in table and (written := table.raw("time")) not in list(table.scope.values):
        if written == "peak":
            return "peak"
        if str(written).lower() in ("peak", "max", "maximum"):
            table.fail("time", 'for the greatest value over the run, write "peak".')
    return table.number("time", None)


def _after(table: Table, time: float | str | None) -> float:
    if "after" not in table:
        return 0.0
    if time != "peak":
        table.fail("after", 'it says which times count for a peak, so it needs time = "peak".')
    if (after := table.number("after")) < 0:
        table.fail("after", f"it cannot be before the start, but it is {after:g}.")
    return after


def _formula(tables: Table, table: Table, name: str) -> tuple[Expression, tuple[str, ...]]:
    """A formula of quantities and parameters, and the quantities that it reads."""
    scope = table.scope
    taken = {*scope.values, *scope.vocabulary.definitions}
    for word in re.findall(r"(?<![\w.])[^\W\d]\w*", str(table.raw("formula"))):
        if word != name and word in taken and word in tables:
            table.fail("formula", f"'{word}' is both a quantity and a parameter or definition. Rename the quantity.")
    others = [other for other in tables if other not in taken]
    tree = formula(table.raw("formula"), table.key("formula"), scope.vocabulary.with_names([*scope.values, *others]))
    operands = tuple(other for other in others if other in tree.names)
    return tree.substitute_all({other: Expression(quantity_leaf(other)) for other in operands}), operands


def _quantity(tables: Table, name: str, dimension: int, scope: Vocabulary, families: Families) -> Quantity:
    table = tables.table(name, (*sorted(set().union(*_FORMS.values())), *_TIMING))
    kind = next((kind for kind, keys in _FORMS.items() if keys == set(table).difference(_TIMING)), None)
    if kind is None:
        tables.fail(name, _EXAMPLES)
    time, cumulative = _time(table), "cumulative" in table and table.flag("cumulative", False)
    timed = partial(Quantity, time=time, cumulative=cumulative, after=_after(table, time))
    if kind == "concentration" and cumulative:
        table.fail("cumulative", "for a composite sample, divide one cumulative flux by another in a formula.")
    if kind in ("flux", "concentration"):
        return timed(read_flux(table, families, kind), through=table.label("through"), per_water=kind != "flux")
    if kind == "plane":
        return timed(read_flux(table, families), (read_plane(table, dimension),), PLANE)
    if kind == "formula":
        expression, operands = _formula(tables, table, name)
        return timed(expression, operands=operands)
    point = table.per_axis("at", dimension) if "at" in table else ()
    at = tuple(table.scope.number(entry, table.key("at")) for entry in point)
    return timed(formula(table.raw(kind), table.key(kind), scope), at or None)


def _monomers(scope: Vocabulary, members: Sequence[Family]) -> tuple[str, Vocabulary]:
    """Their mass as text, and the names to read it with. That of whole sizes is part of stored fingerprints."""
    if not (scope.species and scope.species.classes.per_doubling):
        return "+".join(f"{size}*{field}" for family in members for size, field in enumerate(family.fields, 1)), scope
    terms = (call("*", Expression("i"), own_field(family.name)) for family in members)
    sums = {f"_mass{k}": scope.species.summed(term, "quantities") for k, term in enumerate(terms)}
    return "+".join(sums), replace(scope, definitions={**scope.definitions, **sums})


def _defaults(
    scope: Vocabulary, families: Families, sources: Sequence[ObservationSource], in_pores: bool
) -> dict[str, Quantity]:
    """The mass in monomers, and whatever is observed at a fixed point."""
    quantities = {}
    for name, members in (("mobile", families.of_kind("mobile")), ("deposited", families.of_kind("deposit"))):
        free = f"*{FREE_SHARE}" * (name == "mobile" and FREE_SHARE in families.derived)
        monomers, names = _monomers(scope, members)
        quantities[name] = Quantity(
            parse(f"porosity{free}*({monomers})" if in_pores else monomers, names, "quantities")
        )
    for number, source in ((number, source) for number, source in enumerate(sources, 1) if not source.flux):
        try:
            at = tuple(float(entry) for entry in source.at)
        except ValueError:  # it is read from a column
            continue
        if source.experiment is None and not source.to and not source.data.by:
            quantities[f"observed_{number}"] = Quantity(source.value, at)
    return quantities


def read_quantities(
    root: Table, dimension: int, scope: Vocabulary, families: Families, sources: Sequence[ObservationSource]
) -> dict[str, Quantity]:
    tables = root.table("quantities", None)
    quantities = {name: _quantity(tables, name, dimension, scope, families) for name in tables}
    try:
        TopologicalSorter({name: quantity.operands or () for name, quantity in quantities.items()}).prepare()
    except CycleError as error:
        tables.fail(error.args[1][0], f"its formula reads itself: {' reads '.join(reversed(error.args[1]))}.")
    return quantities or _defaults(scope, families, sources, "medium" in root)
