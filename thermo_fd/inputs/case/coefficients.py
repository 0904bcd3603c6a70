"""The coefficients and the families of fields that a case file declares."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from thermo_fd.errors import InputError
from thermo_fd.inputs.case.schema import REQUIRED, Table, describe, formula, require_name
from thermo_fd.inputs.case.sizes import read_classes
from thermo_fd.model import limits
from thermo_fd.model.fields import COLLOID, FREE_SHARE, HEAD, SPEED, Kind, field_names
from thermo_fd.model.formulas.expressions import Expression
from thermo_fd.model.geometry.given import GivenField
from thermo_fd.model.sizes.classes import Classes

# A value as written, with its key.
Written = tuple[Any, str]

# The default of each coefficient. With None it is left out of the equations.
_MODEL = {"T": 0, "F": 0, "A": 0, "B": 0, "decay": None, "deposit_decay": None, "capacity": None}
_SITE = {"A": 0, "B": 0, "capacity": None, "decay": None}
_STORAGE = ("retardation", "sorbed", "sorbed_decay")
_HEAT = ("heat_capacity", "heat_dispersivity")
# These came after the first releases, so a user's own name wins over theirs.
_GIVING_WAY = re.compile(r"(sorbed|deposit_volume|heat_|conductivity|buoyancy|flow_source).*|.+_(rate|sorbed)")
# A family's values are stored under its name, beside these.
_TAKEN = ("u", "v", "points", "cells", "times", "series", "balance", "sizes", "file", "allow_pickle", "tallies")
_OF_CLASSES = ("class_sizes", "class_widths", "size_times", "size_history")


@dataclass(frozen=True)
class Declared:
    """A family whose formulas are still text. They are parsed once all the names are known."""

    name: str
    kind: Kind
    fields: tuple[str, ...]
    initial: list[Written]
    source: list[Written]
    coefficients: Mapping[str, str]


def per_species(value: Any, key: str, classes: Classes) -> list[Written]:
    """Size classes have one formula for all."""
    species = len(classes)
    if classes.per_doubling:
        if isinstance(value, list):
            raise InputError(f"{key}: with [sizes], give one number or one formula in the size i, not a list.")
        return [(value, key)]
    if not isinstance(value, list):
        if isinstance(value, str):
            limit = limits.EXPRESSION_CHARACTERS_OVER_SPECIES
            limits.require_at_most(len(value) * species, limit, key, "characters over all species")
        return [(value, key)] * species
    if len(value) != species:
        raise InputError(
            f"{key}: expected one value, or a list of length {species} (model.species), but got {describe(value)}."
        )
    return [(item, f"{key} (species {i})") for i, item in enumerate(value, 1)]


class Declarations:
    """Each coefficient that is a number becomes a parameter here, so that all formulas can use it.

    `sized` names the coefficients that have one entry per cluster size.
    """

    def __init__(self, root: Table, vessel: bool) -> None:
        self._root = root
        keys = ("species", "K", "D", *_MODEL, "velocity", "advect_heat", "coupling", "stabilisation")
        self.model = root.table("model", keys, required="sizes" not in root)
        self.medium = root.table(
            "medium", ("porosity", "darcy_flux", "dispersivity", "deposit_volume", *_STORAGE, *_HEAT)
        )
        self.flow = root.table("flow", ("conductivity", "buoyancy", "source"))
        self.aggregation = root.table("aggregation", ("kernel", "rate", "truncation", "breakup"))
        self.classes = read_classes(root, self.model)
        self.parameters = dict(root.scope.values)
        self.coefficients: dict[str, list[Written]] = {}
        self.sized: set[str] = set()
        self.families: list[Declared] = []
        self.well_tables: dict[str, Table] = {}
        self._usual_diffusivity = 0 if vessel or "dispersivity" in self.medium else REQUIRED
        self._read_model()
        self._read_medium()
        self.families = self._papers_families()
        for group, declare in (("sites", self._site), ("solutes", self._solute)):
            tables = root.table(group, None)
            limits.require_at_most(len(list(tables)), limits.FAMILIES, group, "tables")
            for name in tables:
                self._add_family(tables, declare(tables, name))
        self.derived = [FREE_SHARE] * ("deposit_volume" in self.coefficients)
        self.wells = root.table("wells", None)
        if "flow" in root:
            if any(family.name == "darcy_flux" for family in self.families):
                root.fail("flow", "it stores an array 'darcy_flux', so a site or a solute needs another name.")
            self._read_flow()
        elif "wells" in root:
            root.fail("wells", "a well needs a solved flow. Give flow.conductivity.")

    def is_taken(self, name: str) -> bool:
        """Whether the user has given this name a meaning."""
        own = (field for family in self.families for field in family.fields)
        return name in self._root.scope.values or name in self._root.table("definitions", None) or name in own

    def _declare_by_axis(self, name: str, default: Any) -> None:
        value, key = self.flow.raw(name, default), self.flow.key(name)
        if isinstance(value, list):
            entries = zip([*"xyz", *range(len(value))], value, strict=False)
            self.coefficients[name] = [self._named(f"{name}_{axis}", (entry, key), True) for axis, entry in entries]
        elif value is not None:
            self.coefficients[name] = [self._named(name, (value, key), True)]

    def _read_flow(self) -> None:
        for table, key in ((self.model, "velocity"), (self.medium, "darcy_flux")):
            if table.peek(key) not in (None, 0):
                table.fail(key, "give either this or [flow], which solves for it, not both.")
        self._declare_by_axis("conductivity", REQUIRED)
        self._declare_by_axis("buoyancy", None)
        self._declare("water_source", self.flow, "source", None, stem="flow_source")
        limits.require_at_most(len(list(self.wells)), limits.WELLS, "wells", "tables")
        self._root.scope.wells = list(self.wells)
        carried = [family.name for family in self.families if family.kind != "deposit"]
        self.well_tables = {name: self.wells.table(name, ("at", "radius", "rate", *carried)) for name in self.wells}
        for name, table in self.well_tables.items():
            self._declare(f"{name}.well_rate", table, "rate", REQUIRED, stem=f"{name}_rate")
        if any(family.name == HEAD for family in self.families):
            self._root.fail("flow", "its field is called head, and so is a site or a solute. Rename that.")
        field, none = "hydraulic_head" if self.is_taken(HEAD) else HEAD, [(0, "flow")]
        self.derived += [SPEED] * (self._root.mentions(SPEED) and not self.is_taken(SPEED))
        self.families.append(Declared(HEAD, "head", (field,), none, none, {"D": "conductivity"}))

    def implied(self) -> dict[str, Written]:
        """The formulas behind the names that a case may use without defining them."""
        found = {name: self.coefficients[name][0] for name in self.medium_names if name not in self.parameters}
        porosity, key = self.coefficients.get("porosity", [("1", "medium")])[0]
        porosity = porosity if isinstance(porosity, str) else "porosity"
        if (FREE_SHARE in self.derived or self._root.mentions("free_porosity")) and not self.is_taken("free_porosity"):
            found["free_porosity"] = " * ".join([f"({porosity})", *set(self.derived) - {SPEED}]), key
        if "flow" not in self._root and self._root.mentions(SPEED) and not self.is_taken(SPEED):
            is_darcy = "darcy_flux" in self.medium
            table, name = (self.medium, "darcy_flux") if is_darcy else (self.model, "velocity")
            given = table.scope.converted(table.peek(name), table.key(name)) or 0
            parts = [getattr(part, "leaf", part) for part in (given if isinstance(given, list) else [given])]
            squares = " + ".join(f"({part})^2" for part in parts)
            found[SPEED] = f"sqrt({squares}) * ({1 if is_darcy else porosity})", "darcy_speed"
        return found

    def _declare(self, name: str, table: Table, key: str, default: Any, sized: bool = False, stem: str = "") -> None:
        """`name` is the coefficient's own, such as "strained.A", whose parameters are then strained_A1 and so on."""
        if (value := table.raw(key, default)) is None:
            return
        stem, given = stem or name.replace(".", "_"), key in table
        if sized:
            entries = per_species(value, table.key(key), self.classes)
            names = [stem] if self.classes.per_doubling else field_names(stem, "mobile", self.classes)
            self.coefficients[name] = [self._named(*pair, given) for pair in zip(names, entries, strict=True)]
            self.sized.add(name)
        else:
            self.coefficients[name] = [self._named(stem, (value, table.key(key)), given)]

    def _named(self, name: str, written: Written, given: bool) -> Written:
        value, key = written
        if isinstance(value, GivenField):
            return written
        if isinstance(value, str):
            try:
                value = float(value)
            except ValueError:
                return written
        number = float(formula(value, key, ()).head)
        if (_GIVING_WAY.fullmatch(name) or (self.classes.per_doubling and not given)) and self.is_taken(name):
            return written
        if name in self._root.scope.values:
            if given or number:
                raise InputError(
                    f"parameters.{name}: {key} is a number, so it is already the parameter '{name}'. "
                    f'Rename yours, or write "{name}" there.'
                )
            return written
        if name in self.parameters:
            raise InputError(f"{key}: another coefficient is already the parameter '{name}'. Rename the table.")
        self.parameters[name] = number
        return Expression(name, key=key), key  # a well's name may hold any character, so it is never parsed

    def _read_model(self) -> None:
        self._declare("K", self.model, "K", 1)
        for name, default in {"D": self._usual_diffusivity, **_MODEL}.items():
            self._declare(name, self.model, name, default, sized=True)
        if "aggregation" in self._root:
            self._declare("rate", self.aggregation, "rate", 1)
            self._declare("breakup", self.aggregation, "breakup", None, sized=True)

    def _read_medium(self) -> None:
        medium = self.medium
        self._declare("porosity", medium, "porosity", 1 if "medium" in self._root else None)
        for name in (*_STORAGE, "deposit_volume", *_HEAT):
            self._declare(name, medium, name, None, sized=name not in _HEAT)
        lengths = medium.raw("dispersivity", None)
        lengths = [] if lengths is None else lengths if isinstance(lengths, list) else [lengths]
        if "dispersivity" in medium and len(lengths) not in (1, 2):
            medium.fail("dispersivity", f"expected one value, or [along, across], but got {describe(lengths)}.")
        for name, length in zip(("dispersivity", "dispersivity_across"), lengths, strict=False):
            self.coefficients[name] = [self._named(name, (length, "medium.dispersivity"), True)]

    @property
    def medium_names(self) -> list[str]:
        """Formulas may use these names whether they are numbers or formulas themselves."""
        return [name for name in ("porosity", "dispersivity", "dispersivity_across") if name in self.coefficients]

    def _family(self, name: str, kind: Kind, initial: Written, source: Written, roles: Mapping[str, str]) -> Declared:
        data = (per_species(*entry, self.classes) if kind in COLLOID else [entry] for entry in (initial, source))
        present = {role: coefficient for role, coefficient in roles.items() if coefficient in self.coefficients}
        return Declared(name, kind, field_names(name, kind, self.classes), next(data), next(data), present)

    def _papers_families(self) -> list[Declared]:
        """θ, u and v, whose coefficients are in [model]."""
        tables = [self._root.table(name, ("theta", "u", "v")) for name in ("initial", "source")]
        families: list[tuple[str, Kind, dict[str, str]]] = [
            ("theta", "heat", {"D": "K"}),
            ("u", "mobile", {role: role for role in ("D", "F", "decay", *_STORAGE)}),
            ("v", "deposit", {"A": "A", "B": "B", "capacity": "capacity", "decay": "deposit_decay"}),
        ]
        found = []
        for name, kind, roles in families:
            initial, source = ((table.raw(name, 0), table.key(name)) for table in tables)
            found.append(self._family(name, kind, initial, source, roles))
        return found

    def _in_own_table(self, parent: Table, name: str, kind: Kind, defaults: Mapping[str, Any]) -> Declared:
        require_name(parent, name)
        table = parent.table(name, (*defaults, "initial", "source"))
        for role, default in defaults.items():
            self._declare(f"{name}.{role}", table, role, default, sized=kind in COLLOID)
        initial, source = ((table.raw(key, 0), table.key(key)) for key in ("initial", "source"))
        return self._family(name, kind, initial, source, {role: f"{name}.{role}" for role in defaults})

    def _site(self, sites: Table, name: str) -> Declared:
        return self._in_own_table(sites, name, "deposit", _SITE)

    def _solute(self, solutes: Table, name: str) -> Declared:
        defaults = {"D": self._usual_diffusivity, "retardation": None, "sorbed": None}
        return self._in_own_table(solutes, name, "solute", defaults)

    def _add_family(self, parent: Table, family: Declared) -> None:
        taken = {*_TAKEN, *self.parameters, *(name for other in self.families for name in (other.name, *other.fields))}
        taken.update(_OF_CLASSES if self.classes.per_doubling else ())
        if clash := taken.intersection([family.name, *family.fields]):
            parent.fail(family.name, f"the name '{min(clash)}' already means something else. Choose another.")
        self.families.append(family)
