"""The coefficients and the families of fields that a case file declares."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from thermo_fd.errors import InputError
from thermo_fd.inputs.case.schema import REQUIRED, Table, describe, formula, require_name
from thermo_fd.model import limits
from thermo_fd.model.fields import COLLOID, Kind, field_names
from thermo_fd.model.geometry.given import GivenField

# A value as written, with its key.
Written = tuple[Any, str]

# The default of each coefficient. With None it is left out of the equations.
_MODEL = {"T": 0, "F": 0, "A": 0, "B": 0, "decay": None, "deposit_decay": None, "capacity": None}
_SITE = {"A": 0, "B": 0, "capacity": None, "decay": None}
_STORAGE = ("retardation", "sorbed", "sorbed_decay")
# A family's values are stored under its name, beside these.
_TAKEN = ("u", "v", "points", "cells", "times", "series", "balance", "sizes", "file", "allow_pickle", "tallies")


@dataclass(frozen=True)
class Declared:
    """A family whose formulas are still text. They are parsed once all the names are known."""

    name: str
    kind: Kind
    fields: tuple[str, ...]
    initial: list[Written]
    source: list[Written]
    coefficients: Mapping[str, str]


def per_species(value: Any, key: str, species: int) -> list[Written]:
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

    def __init__(self, root: Table) -> None:
        self._root = root
        keys = ("species", "K", "D", *_MODEL, "velocity", "advect_heat", "coupling", "stabilisation")
        self.model = root.table("model", keys, required=True)
        self.medium = root.table("medium", ("porosity", "darcy_flux", "dispersivity", *_STORAGE))
        self.aggregation = root.table("aggregation", ("kernel", "rate", "truncation", "breakup"))
        self.species: int = self.model.integer("species", REQUIRED, 1, limits.SPECIES)
        self.parameters = dict(root.scope.values)
        self.coefficients: dict[str, list[Written]] = {}
        self.sized: set[str] = set()
        self._usual_diffusivity = 0 if "dispersivity" in self.medium else REQUIRED
        self._read_model()
        self._read_medium()
        self.families = self._papers_families()
        for group, declare in (("sites", self._site), ("solutes", self._solute)):
            tables = root.table(group, None)
            limits.require_at_most(len(list(tables)), limits.FAMILIES, group, "tables")
            for name in tables:
                self._add_family(tables, declare(tables, name))

    def _declare(self, name: str, table: Table, key: str, default: Any, sized: bool = False) -> None:
        """`name` is the coefficient's own, such as "strained.A", whose parameters are then strained_A1 and so on."""
        if (value := table.raw(key, default)) is None:
            return
        stem, given = name.replace(".", "_"), key in table
        if sized:
            entries = enumerate(per_species(value, table.key(key), self.species), 1)
            self.coefficients[name] = [self._named(f"{stem}{size}", entry, given) for size, entry in entries]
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
        return name, key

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
        for name in _STORAGE:
            self._declare(name, medium, name, None, sized=True)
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
        data = (per_species(*entry, self.species) if kind in COLLOID else [entry] for entry in (initial, source))
        present = {role: coefficient for role, coefficient in roles.items() if coefficient in self.coefficients}
        return Declared(name, kind, field_names(name, kind, self.species), next(data), next(data), present)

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
        if clash := taken.intersection([family.name, *family.fields]):
            parent.fail(family.name, f"the name '{min(clash)}' already means something else. Choose another.")
        self.families.append(family)
