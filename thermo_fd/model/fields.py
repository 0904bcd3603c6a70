"""The unknown fields, in families. Everything that lists, stores or draws fields takes them from here."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from thermo_fd.model.formulas.expressions import Expression
from thermo_fd.model.sizes.classes import Classes

Kind = Literal["heat", "mobile", "deposit", "solute", "head"]

# The kinds that count as colloids, with one field per cluster size, and the kinds that the water carries.
COLLOID: tuple[Kind, ...] = ("mobile", "deposit")
CARRIED: tuple[Kind, ...] = ("mobile", "solute")

HEAD = "head"
# What the steps keep beside the fields, for formulas to read: the share of the pores that is free, and the flux's size.
FREE_SHARE = "_free_share"
SPEED = "darcy_speed"


@dataclass(frozen=True)
class Family:
    """Fields that obey one equation, such as u1 to uN. `initial` and `source` have one expression per field.

    `coefficients` maps each role in that equation, such as "A", to its name in `Case.coefficients`.
    """

    name: str
    kind: Kind
    fields: tuple[str, ...]
    initial: tuple[Expression, ...] = ()
    source: tuple[Expression, ...] = ()
    coefficients: Mapping[str, str] = field(default_factory=dict)

    @property
    def has_walls(self) -> bool:
        """A deposit does not move, so it needs no boundary condition."""
        return self.kind != "deposit"

    @cached_property
    def sizes(self) -> np.ndarray:
        """Each field's size in monomers, which its name ends with. It is 1 for what is no colloid."""
        return np.array([float(name.removeprefix(self.name)) if self.kind in COLLOID else 1.0 for name in self.fields])


def field_names(name: str, kind: Kind, species: int | Classes) -> tuple[str, ...]:
    sizes = (species if isinstance(species, Classes) else Classes(species)).sizes
    return tuple(f"{name}{size:.0f}" for size in sizes) if kind in COLLOID else (name,)


@dataclass(frozen=True)
class Families:
    """All of a case's families, in the order of a state's rows: θ, u, v, further sites, solutes, the head.

    `derived` has those of FREE_SHARE and SPEED that follow from the solution.
    """

    members: tuple[Family, ...]
    derived: tuple[str, ...] = ()

    @classmethod
    def of_summary(cls, summary: Mapping[str, Any]) -> Families:
        return cls(tuple(Family(name, f["kind"], tuple(f["fields"])) for name, f in summary["families"].items()))

    def for_summary(self) -> dict[str, Any]:
        return {family.name: {"kind": family.kind, "fields": list(family.fields)} for family in self}

    def __iter__(self) -> Iterator[Family]:
        return iter(self.members)

    def __getitem__(self, name: str) -> Family:
        return next(family for family in self if family.name == name)

    def of_kind(self, *kinds: Kind) -> list[Family]:
        return [family for family in self if family.kind in kinds]

    @cached_property
    def fields(self) -> tuple[str, ...]:
        """The name of each row of a state."""
        return tuple(name for family in self for name in family.fields)

    @cached_property
    def readable(self) -> frozenset[str]:
        """Every name by which a formula reads the solution."""
        return frozenset([*self.fields, *self.derived])

    @cached_property
    def owners(self) -> dict[str, tuple[Family, int]]:
        """Each field's family, and its row in that family."""
        return {name: (family, row) for family in self for row, name in enumerate(family.fields)}

    def moved_by(self, flux: Expression) -> tuple[Family, int]:
        """The family of a flux, which may be a sum over its fields, and the first row that it reads."""
        return next(owner for name, owner in self.owners.items() if name in flux.names)

    @cached_property
    def rows(self) -> dict[str, slice]:
        ends = itertools.accumulate(len(family.fields) for family in self)
        return {family.name: slice(end - len(family.fields), end) for family, end in zip(self, ends, strict=True)}

    def split(self, state: np.ndarray) -> dict[str, np.ndarray]:
        """An array with one row per field, as one array per family."""
        return {name: state[rows] for name, rows in self.rows.items()}

    def joined(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.vstack([arrays[family.name] for family in self])

    def as_users_see(self, state: np.ndarray) -> dict[str, np.ndarray]:
        """As `split`, but a family with no cluster sizes is a plain array over the vertices."""
        return {f.name: state[self.rows[f.name]] if f.kind in COLLOID else state[self.rows[f.name].start] for f in self}

    def used_by(self, expressions: Iterable[Expression]) -> bool:
        return any(not self.readable.isdisjoint(expression.names) for expression in expressions)
