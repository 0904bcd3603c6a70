"""The [quantities] table."""

from collections.abc import Sequence

from thermo_fd.errors import nearest
from thermo_fd.inputs.case.schema import Table, formula
from thermo_fd.model.case import Quantity
from thermo_fd.model.fields import CARRIED, FREE_SHARE, Families
from thermo_fd.model.formulas.expressions import Expression
from thermo_fd.model.formulas.parser import Vocabulary, parse
from thermo_fd.model.settings.observations import ObservationSource

_FORMS = {"integral": {"integral"}, "value": {"value", "at"}, "flux": {"flux", "through"}}
_TIMING = ("time", "cumulative")


def read_flux(table: Table, families: Families) -> Expression:
    """The field whose flux the table names. That of the water is held as the head's."""
    moving = dict(zip(["water"], (family.fields[0] for family in families.of_kind("head")), strict=False))
    moving |= {name: name for family in families.of_kind("heat", *CARRIED) for name in family.fields}
    if (field := table.text("flux")) not in moving:
        hint = "The flux of water needs a [flow] table." if field == "water" else nearest(field, moving)
        table.fail("flux", f"'{field[:40]}' is not a field that moves. {hint}")
    return Expression(moving[field], key=table.key("flux"))


def _quantity(tables: Table, name: str, dimension: int, scope: Vocabulary, families: Families) -> Quantity:
    table = tables.table(name, ("integral", "value", "at", "flux", "through", *_TIMING))
    kind = next((kind for kind, keys in _FORMS.items() if keys == set(table).difference(_TIMING)), None)
    if kind is None:
        tables.fail(
            name, 'write { integral = "..." }, { value = "...", at = [...] } or { flux = "u1", through = "..." }.'
        )
    time, cumulative = table.number("time", None), "cumulative" in table and table.flag("cumulative", False)
    if kind == "flux":
        return Quantity(read_flux(table, families), None, str(table.raw("through")), time, cumulative)
    point = table.per_axis("at", dimension) if "at" in table else ()
    at = tuple(table.scope.number(entry, table.key("at")) for entry in point)
    return Quantity(formula(table.raw(kind), table.key(kind), scope), at or None, None, time, cumulative)


def _defaults(
    scope: Vocabulary, families: Families, sources: Sequence[ObservationSource], in_pores: bool
) -> dict[str, Quantity]:
    """The mass in monomers, and whatever is observed at a fixed point."""
    quantities = {}
    for name, members in (("mobile", families.of_kind("mobile")), ("deposited", families.of_kind("deposit"))):
        monomers = "+".join(f"{size}*{field}" for family in members for size, field in enumerate(family.fields, 1))
        free = f"*{FREE_SHARE}" * (name == "mobile" and FREE_SHARE in families.derived)
        quantities[name] = Quantity(
            parse(f"porosity{free}*({monomers})" if in_pores else monomers, scope, "quantities")
        )
    for number, source in enumerate(sources, 1):
        try:
            at = tuple(float(entry) for entry in source.at)
        except ValueError:
            continue
        if source.experiment is None and not source.to:
            quantities[f"observed_{number}"] = Quantity(source.value, at)
    return quantities


def read_quantities(
    root: Table, dimension: int, scope: Vocabulary, families: Families, sources: Sequence[ObservationSource]
) -> dict[str, Quantity]:
    tables = root.table("quantities", None)
    quantities = {name: _quantity(tables, name, dimension, scope, families) for name in tables}
    return quantities or _defaults(scope, families, sources, "medium" in root)
