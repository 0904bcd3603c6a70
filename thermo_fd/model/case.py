"""A case: the problem, as checked and frozen data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from thermo_fd.errors import InputError, nearest
from thermo_fd.model.expressions import ZERO, Expression
from thermo_fd.model.geometry.mesh import Mesh, find_rows
from thermo_fd.model.kernels import Aggregation, Mollifier
from thermo_fd.model.settings import Settings

PerSpecies = tuple[Expression, ...]

# The columns of a mass balance: what is there, then the totals since the start.
BALANCE = ("mobile", "deposited", "in", "out", "decayed", "lost_past_n", "coupling", "source")


def field_names(species: int) -> list[str]:
    """The name of each row of a state."""
    return ["theta", *(f"{family}{i}" for family in "uv" for i in range(1, species + 1))]


@dataclass(frozen=True)
class Time:
    """`subdivisions` cuts every step into equal parts, so that refined time grids are nested."""

    end: float
    step: float
    scheme: str = "euler"
    subdivisions: int = 1

    @property
    def order(self) -> int:
        return 2 if self.scheme == "bdf2" else 1


@dataclass(frozen=True)
class FieldData:
    """One expression for each unknown field."""

    theta: Expression
    u: PerSpecies
    v: PerSpecies

    def __iter__(self) -> Iterator[Expression]:
        return iter((self.theta, *self.u, *self.v))


@dataclass(frozen=True)
class Condition:
    """`kind` is value, flux or insulated for θ, and value, inflow, outflow or no-flux for u."""

    kind: str
    data: Expression = ZERO


@dataclass(frozen=True)
class Boundary:
    theta: Condition
    u: tuple[Condition, ...]


@dataclass(frozen=True, eq=False)
class Wall:
    """A part of the boundary with one set of conditions. `facets` indexes the mesh's exterior facets."""

    name: str
    facets: np.ndarray
    conditions: Boundary


@dataclass(frozen=True)
class Quantity:
    """An integral over the domain or, with `at`, a value at a point."""

    expression: Expression
    at: tuple[float, ...] | None = None


@dataclass(frozen=True, eq=False)
class Case:
    """A checked case. Make one with `load_case`.

    A coefficient given as a number is held as the name of a parameter, so `parameters` has them all.
    `coefficients` has one expression per species, or per axis for the velocity, or just one for K and rate.
    `structural` names the key of each parameter that shapes the discretisation and so cannot vary.
    """

    parameters: Mapping[str, float]
    structural: Mapping[str, str]
    mesh: Mesh = field(repr=False)
    time: Time
    species: int
    coefficients: Mapping[str, PerSpecies] = field(repr=False)
    advect_heat: bool
    mollifier: Mollifier | None
    aggregation: Aggregation | None = field(repr=False)
    initial: FieldData = field(repr=False)
    source: FieldData = field(repr=False)
    boundaries: Mapping[str, Boundary] = field(repr=False)
    quantities: Mapping[str, Quantity] = field(repr=False)
    data_error: Mapping[str, Expression] = field(repr=False)
    settings: Settings = field(repr=False)
    written: Mapping[str, Any] = field(repr=False)
    resolved: Mapping[str, Any] = field(repr=False)
    folder: Path = field(repr=False)

    @cached_property
    def walls(self) -> tuple[Wall, ...]:
        """The whole boundary in disjoint parts. What the case does not name comes first, with the defaults."""
        exterior = self.mesh.exterior[0]
        owner = np.full(len(exterior), -1)
        named: list[Wall] = []
        for name, conditions in self.boundaries.items():
            if name not in self.mesh.boundaries:
                hint = nearest(name, self.mesh.boundaries)
                raise InputError(f"boundary.{name}: the mesh has no such boundary. {hint}")
            facets = find_rows(exterior, self.mesh.boundaries[name])
            if (facets < 0).any():
                raise InputError(f"boundary.{name}: it lies inside the domain, not on its boundary.")
            if (taken := owner[facets].max(initial=-1)) >= 0:
                raise InputError(f"boundary.{name}: it overlaps boundary.{named[taken].name}. Keep one of them.")
            owner[facets] = len(named)
            named.append(Wall(name, facets, conditions))
        default = Boundary(Condition("insulated"), (Condition("value"),) * self.species)
        rest = Wall("(elsewhere)", np.flatnonzero(owner < 0), default)
        return tuple(wall for wall in (rest, *named) if len(wall.facets))

    def driving_expressions(self) -> Iterator[Expression]:
        """Every expression that a time step reads."""
        for family in self.coefficients.values():
            yield from family
        yield from self.source
        for boundary in self.boundaries.values():
            yield from (condition.data for condition in (boundary.theta, *boundary.u))

    def live_terms(self, values: Mapping[str, Any], varied: Iterable[str] = ()) -> frozenset[str]:
        """The coefficients that are not zero, or that are being differentiated."""
        zeros = {0.0} | {name for name, value in values.items() if not np.any(value)} - set(varied)
        return frozenset(
            name
            for name, family in self.coefficients.items()
            if any(entry.arguments or entry.head not in zeros for entry in family)
        )

    def require_variable(self, names: Iterable[str], key: str) -> None:
        """Refuse a name that cannot be differentiated, estimated or made uncertain."""
        coupling = {name for family in "TF" for entry in self.coefficients[family] for name in entry.names}
        for name in names:
            if name not in self.parameters:
                raise InputError(
                    f"{key}: '{name}' is not a parameter. {nearest(name, self.parameters)} "
                    "(A coefficient is a parameter only where it is given as a number.)"
                )
            if name in self.structural:
                raise InputError(
                    f"{key}: '{name}' sets {self.structural[name]}, which is fixed while a case is solved. "
                    f"Compare separate runs with --set parameters.{name}=VALUE."
                )
            if name in coupling and self.mollifier is None:
                raise InputError(f"{key}: varying '{name}' needs the coupling term, so give mollifier.radius.")

    def require_quantities(self, names: Iterable[str], key: str) -> None:
        for name in names:
            if name not in self.quantities:
                raise InputError(f"{key}: '{name}' is not a quantity. {nearest(name, self.quantities)}")

    def variable_parameters(self) -> list[str]:
        idle = set() if self.mollifier else {entry.head for family in "TF" for entry in self.coefficients[family]}
        return [name for name in self.parameters if name not in self.structural and name not in idle]
