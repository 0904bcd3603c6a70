"""A case: the problem, as checked and frozen data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from thermo_fd.errors import InputError, nearest
from thermo_fd.markup import Table, flattened, html_table
from thermo_fd.model.fields import COLLOID, Families, Family
from thermo_fd.model.formulas.expressions import ONE, ZERO, Expression
from thermo_fd.model.formulas.parser import Vocabulary
from thermo_fd.model.geometry.given import GivenField
from thermo_fd.model.geometry.mesh import Mesh, find_rows
from thermo_fd.model.kernels import Aggregation, Mollifier
from thermo_fd.model.settings.general import Settings, analysis_of
from thermo_fd.model.sizes.classes import Classes
from thermo_fd.model.sizes.species import Species
from thermo_fd.model.units import Units

PerSpecies = tuple[Expression, ...]

ELSEWHERE = "(elsewhere)"
AXIS = "(the axis)"
# What a flux passes through if it is read at a point of a column.
PLANE = "(a plane)"

# The entries of a mass balance: what is there, and then the totals since the start.
AMOUNTS = {"mobile": "mobile", "deposit": "deposited", "solute": "dissolved", "heat": "stored", "head": "stored"}
_TOTALS = {
    "mobile": ("in", "out", "decayed", "lost_past_n", "coupling", "source"),
    "solute": ("in", "out", "source"),
    "heat": ("in", "out", "coupling", "with_water", "source"),
    "head": ("in", "out", "source"),
}


def role_of(coefficient: str) -> str:
    """The part that a coefficient plays: "A" for both "A" and "strained.A"."""
    return coefficient.rpartition(".")[2]


@dataclass(frozen=True)
class Time:
    """After the start and after each jump in the data, steps begin 2^grading times shorter, and double from there.

    `subdivisions` multiplies the number of steps everywhere, so that refined time grids are nested.
    The steps are also cut at the `extra_levels`, which are in order.
    """

    end: float
    step: float
    scheme: str = "euler"
    subdivisions: float = 1
    grading: int = 0
    implicit_blocking: bool = False
    extra_levels: tuple[float, ...] = field(default=(), repr=False)

    @property
    def order(self) -> int:
        return 2 if self.scheme == "bdf2" else 1


@dataclass(frozen=True)
class Condition:
    """`kind` is value, flux, inflow or insulated for θ, and value, flux, rate or no-flow for the head.

    For what the water carries it is value, inflow, outflow or no-flux.
    `stated` is false where the case leaves it to the default.
    """

    kind: str
    data: Expression = ZERO
    stated: bool = True

    def is_robin(self, own_field: str) -> bool:
        """Whether it is a flux that is linear in its own field."""
        uses_it = self.kind == "flux" and own_field in self.data.names
        return uses_it and self.data.is_affine_in(frozenset({own_field}))


# One condition for each field of each family that has walls.
Boundary = Mapping[str, tuple[Condition, ...]]

DEFAULT_CONDITIONS = {"heat": "insulated", "mobile": "value", "solute": "no-flux", "head": "no-flow"}


@dataclass(frozen=True, eq=False)
class Wall:
    """A part of the boundary with one set of conditions. `facets` indexes the mesh's exterior facets."""

    name: str
    facets: np.ndarray
    conditions: Boundary


@dataclass(frozen=True, eq=False)
class Well:
    """It supplies water evenly within its radius. `rate` names its coefficient. `conditions` has what it injects."""

    name: str
    at: tuple[float, ...]
    radius: float
    rate: str
    conditions: Boundary


def quantity_leaf(name: str) -> str:
    """What stands for a quantity in a formula of quantities. No parameter or field can have such a name."""
    return f'quantity("{name}")'


@dataclass(frozen=True)
class Quantity:
    """An integral over the domain, a value `at` a point, or the outward flux of a field `through` a boundary or a well.

    The flux of the head is that of the water. One through the PLANE is `at` a point, and is towards greater x.

    With `per_water` the flux is divided by that of the water. With `operands` it is a formula of those quantities.

    It is read at `time`, by default the end. At the time "peak" it is its greatest value so far, from `after` on.
    If `cumulative`, it is integrated from 0 to then.
    A `stencil` has vertices and weights, whose combination is added to each field where it is read `at` a point.
    The repr is part of stored fingerprints, so it must not change.
    """

    expression: Expression
    at: tuple[float, ...] | None = None
    through: str | None = field(default=None, repr=False)
    time: float | Literal["peak"] | None = field(default=None, repr=False)
    cumulative: bool = field(default=False, repr=False)
    per_water: bool = field(default=False, repr=False)
    after: float = field(default=0.0, repr=False)
    operands: tuple[str, ...] | None = field(default=None, repr=False)
    stencil: tuple[np.ndarray, np.ndarray] | None = field(default=None, repr=False, compare=False)

    @property
    def is_peak(self) -> bool:
        return self.time == "peak"

    def time_within(self, end: float) -> float:
        """When it is read, in a run that ends then."""
        return end if self.time is None or self.time == "peak" else self.time


class Stored(NamedTuple):
    """A carried family has `outside` × ∂t c + ∂t (`inside` × c + `sorbed`). Its retardation is one of the first two."""

    outside: PerSpecies
    inside: PerSpecies
    sorbed: PerSpecies

    @property
    def names(self) -> frozenset[str]:
        """Those that are read inside the derivative."""
        return frozenset().union(*(entry.names for entry in (*self.inside, *self.sorbed)))

    @property
    def is_kept(self) -> bool:
        """Whether there is anything inside the derivative, whose past values the steps must keep."""
        return any(entry != ZERO for entry in (*self.inside, *self.sorbed))


class Substance(NamedTuple):
    """What one balance is kept for: the colloids in monomers, a solute, the heat or the water.

    The first family moves.
    """

    families: list[Family]
    amounts: tuple[str, ...]
    totals: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Case:
    """A checked case. Make one with `load_case`.

    Scripts may read `parameters`, `species`, `classes.sizes`, `mesh.points` and `time.end`.
    The rest is for the package itself:
    A coefficient given as a number is held as the name of a parameter, so `parameters` has them all.
    `coefficients` has one expression per species, or per axis for the flow, or else just one.
    `structural` names the key of each parameter that shapes the discretisation and so cannot vary.
    `in_analyses` has each parameter that a setting of one analysis was computed from, with that key.
    `conservative` puts the coupling terms inside the divergence. `stabilised` adds streamline upwinding.
    `averaged_jumps` has the solver take each jump in space as a ramp one cell wide.
    A `vessel` is well mixed: its mesh is one closed cell of unit volume.
    `given` has each Firedrake value that the case holds, by its name in the formulas.

    Example:
        >>> case = thermo_fd.load_case(thermo_fd.example("column"))
        >>> case.species, case.mesh.points.shape, "A1" in case.parameters
        (1, (101, 1), True)
    """

    parameters: Mapping[str, float]
    structural: Mapping[str, str]
    in_analyses: Sequence[tuple[str, str]] = field(repr=False)
    mesh: Mesh = field(repr=False)
    time: Time
    species: int
    vessel: bool
    families: Families = field(repr=False)
    coefficients: Mapping[str, PerSpecies] = field(repr=False)
    advect_heat: bool
    conservative: bool
    stabilised: bool
    averaged_jumps: bool
    axisymmetric: bool
    mollifier: Mollifier | None
    aggregation: Aggregation | None = field(repr=False)
    boundaries: Mapping[str, Boundary] = field(repr=False)
    wells: tuple[Well, ...] = field(repr=False)
    quantities: Mapping[str, Quantity] = field(repr=False)
    data_error: Mapping[str, Expression] = field(repr=False)
    vocabulary: Vocabulary = field(repr=False)
    settings: Settings = field(repr=False)
    units: Units = field(repr=False)
    written: Mapping[str, Any] = field(repr=False)
    resolved: Mapping[str, Any] = field(repr=False)
    folder: Path = field(repr=False)
    given: Mapping[str, GivenField] = field(repr=False)

    def _repr_html_(self) -> str:
        parameters = Table("Parameters", ("name", "value"), list(self.parameters.items()))
        keys = flattened({name: table for name, table in self.resolved.items() if name != "parameters"})
        return html_table(Table("Case", ("key", "value"), keys)) + html_table(parameters)

    @property
    def sizing(self) -> Species:
        """What writes formulas out for each species."""
        assert self.vocabulary.species is not None
        return self.vocabulary.species

    @property
    def classes(self) -> Classes:
        """The cluster sizes that it follows. `classes.sizes` has that of each species, in monomers."""
        return self.sizing.classes

    def facets_of(self, boundary: str, key: str) -> np.ndarray:
        if boundary not in self.mesh.boundaries:
            raise InputError(f"{key}: the mesh has no such boundary. {nearest(boundary, self.mesh.boundaries)}")
        facets = find_rows(self.mesh.exterior[0], self.mesh.boundaries[boundary])
        if (facets < 0).any():
            raise InputError(f"{key}: it lies inside the domain, not on its boundary.")
        return facets

    @cached_property
    def walls(self) -> tuple[Wall, ...]:
        """The whole boundary in disjoint parts. What the case does not name comes first, with the defaults."""
        owner = np.full(len(self.mesh.exterior[0]), -1)
        named: list[Wall] = []
        for name, conditions in self.boundaries.items():
            facets = self.facets_of(name, f"boundary.{name}")
            if (taken := owner[facets].max(initial=-1)) >= 0:
                raise InputError(f"boundary.{name}: it overlaps boundary.{named[taken].name}. Keep one of them.")
            owner[facets] = len(named)
            named.append(Wall(name, facets, conditions))
        default = {
            family.name: (Condition(DEFAULT_CONDITIONS[family.kind], stated=False),) * len(family.fields)
            for family in self.families
            if family.has_walls
        }
        on_axis = self.axisymmetric & ~self.mesh.points[self.mesh.exterior[0], 0].any(axis=1)
        closed = {**default, "u": (Condition("no-flux"),) * self.species}
        default = closed if self.vessel else default
        walls = [Wall(AXIS, np.flatnonzero((owner < 0) & on_axis), closed)]
        walls += [Wall(ELSEWHERE, np.flatnonzero((owner < 0) & ~on_axis), default), *named]
        # A flux is summed wall by wall, so a wall is cut where the boundary of a flux ends.
        for name, quantity in self.quantities.items():
            if quantity.through is not None and quantity.through not in (PLANE, *(well.name for well in self.wells)):
                facets = self.facets_of(quantity.through, f"quantities.{name}.through")
                cuts = [(wall, np.isin(wall.facets, facets)) for wall in walls]
                walls = [replace(wall, facets=wall.facets[side]) for wall, inside in cuts for side in (~inside, inside)]
                walls = [wall for wall in walls if len(wall.facets)]
        return tuple(wall for wall in walls if len(wall.facets))

    @property
    def openings(self) -> tuple[Wall | Well, ...]:
        """Wherever anything may enter or leave."""
        return (*self.walls, *self.wells)

    def openings_of(self, through: str) -> list[int]:
        """Those that a flux is summed over. The walls are cut so that each is wholly on a boundary or off it."""
        if through == PLANE:
            return []
        if wells := [number for number, well in enumerate(self.wells, len(self.walls)) if well.name == through]:
            return wells
        facets = self.facets_of(through, "through")
        return [number for number, wall in enumerate(self.walls) if wall.facets[0] in facets]

    @property
    def solves_flow(self) -> bool:
        return "conductivity" in self.coefficients

    @property
    def porosity_drives_flow(self) -> bool:
        """Whether the flow is solved and the porosity is a formula of time, though not of the fields."""
        porosity = self.coefficients.get("porosity", ())
        return self.solves_flow and self.changes(porosity) and not self.families.used_by(porosity)

    @property
    def carries_heat(self) -> bool:
        return self.advect_heat or "heat_capacity" in self.coefficients

    @property
    def initial(self) -> list[Expression]:
        """One expression for each field."""
        return [expression for family in self.families for expression in family.initial]

    def wall_data(self) -> Iterator[Expression]:
        for boundary in (*self.boundaries.values(), *(well.conditions for well in self.wells)):
            yield from (condition.data for conditions in boundary.values() for condition in conditions)

    def driving_expressions(self) -> Iterator[Expression]:
        """Every expression that a time step reads."""
        for entries in self.coefficients.values():
            yield from entries
        for family in self.families:
            yield from family.source
        yield from self.wall_data()
        over_time = [name for name, quantity in self.quantities.items() if quantity.cumulative or quantity.is_peak]
        yield from self.expressions_of(over_time)

    def with_operands(self, names: Iterable[str]) -> list[str]:
        """These quantities, and all those that their formulas read."""
        names = list(dict.fromkeys(names))
        for name in names:
            names += [operand for operand in self.quantities[name].operands or () if operand not in names]
        return names

    def expressions_of(self, quantities: Iterable[str]) -> list[Expression]:
        """Every expression that these quantities read."""
        return [self.quantities[name].expression for name in self.with_operands(quantities)]

    @cached_property
    def held_quantities(self) -> list[str]:
        """Those that a formula reads and that have a time of their own. From then on, it reads their value then."""
        read = dict.fromkeys(name for quantity in self.quantities.values() for name in quantity.operands or ())
        return [name for name in read if self.quantities[name].time not in (None, "peak")]

    def known_from(self, name: str) -> float:
        """The latest of the times of their own that the quantities have which this one reads."""
        operands = self.with_operands([name])[1:]
        return max((self.time_of(operand) for operand in operands if operand in self.held_quantities), default=0.0)

    def is_a_rate(self, name: str) -> bool:
        """Whether the quantity is a flux or a formula of one, and so is known only once a step is taken."""
        quantity = self.quantities[name]
        is_instant = quantity.through is not None or any(map(self.is_a_rate, quantity.operands or ()))
        return is_instant and not quantity.cumulative

    @cached_property
    def substances(self) -> list[Substance]:
        """Where the porosity or a retardation changes, mass may appear with no flux, as the total "medium_change"."""
        found, others = [], self.families.of_kind("solute", "head")
        others += [self.families["theta"]] * ("heat_capacity" in self.coefficients)
        for families in (self.families.of_kind(*COLLOID), *([family] for family in others)):
            kind, retardation = families[0].kind, families[0].coefficients.get("retardation", "")
            names = ["heat_capacity"] if kind == "heat" else ["porosity", retardation]
            changes = self.changes([entry for name in names for entry in self.coefficients.get(name, ())])
            amounts = tuple(dict.fromkeys(AMOUNTS[family.kind] for family in families))
            found.append(Substance(families, amounts, _TOTALS[kind] + ("medium_change",) * changes))
        return found

    def stored(self, family: Family) -> Stored:
        """A retardation stays outside the derivative if it is steady, or if it uses its own field."""
        retardations, sorbed = (
            self.coefficients.get(family.coefficients.get(role, ""), (absent,) * len(family.fields))
            for role, absent in (("retardation", ONE), ("sorbed", ZERO))
        )
        parts = [
            (ZERO, entry) if own not in entry.names and self.changes([entry]) else (entry, ZERO)
            for entry, own in zip(retardations, family.fields, strict=True)
        ]
        return Stored(tuple(part for part, _ in parts), tuple(part for _, part in parts), sorbed)

    def changes(self, expressions: Sequence[Expression]) -> bool:
        """Whether any of them uses the time or the fields."""
        return self.families.used_by(expressions) or any("t" in entry.names for entry in expressions)

    def diffusivities(self, family: Family) -> PerSpecies:
        """Zero for a family that has none."""
        return self.coefficients.get(family.coefficients.get("D", ""), (ZERO,) * len(family.fields))

    @property
    def profiles(self) -> list[str]:
        """What a sweep maps: each field and, with size classes, the mass of each family that has them."""
        summed = self.families.of_kind(*COLLOID) if self.classes.per_doubling else []
        return [*self.families.fields, *(family.name for family in summed)]

    def as_profiles(self, state: np.ndarray) -> np.ndarray:
        summed, parts = self.profiles[len(state) :], self.families.split(state)
        return np.vstack([state, *(self.families[name].sizes @ parts[name] for name in summed)])

    def time_of(self, quantity: str) -> float:
        return self.quantities[quantity].time_within(self.time.end)

    @property
    def flow(self) -> str:
        """The coefficient that gives the flow. It is zero where the flow is solved."""
        return "darcy_flux" if "darcy_flux" in self.coefficients else "velocity"

    def live_terms(self, values: Mapping[str, Any], varied: Iterable[str] = ()) -> frozenset[str]:
        """The coefficients that are not zero, or that are being differentiated."""
        zeros = {0.0} | {n for n, v in values.items() if not (v if isinstance(v, float) else np.any(v))} - set(varied)
        return frozenset(
            name
            for name, entries in self.coefficients.items()
            if any(entry.arguments or entry.head not in zeros for entry in entries)
        )

    @property
    def can_couple(self) -> bool:
        """The printed coupling needs a mollifier. The conservative one can use the plain gradient."""
        return self.mollifier is not None or self.conservative

    def require_variable(self, names: Iterable[str], key: str) -> None:
        """Refuse a name that cannot be differentiated, estimated or made uncertain."""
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
            # Its own distribution or bounds may be written in terms of its value, as in mean = "loading".
            own = tuple(f"{table}.{name}." for table in ("uncertain", "estimate.parameters", "estimate.fields"))
            for where in (where for used, where in self.in_analyses if used == name and not where.startswith(own)):
                if analysis_of(where) == analysis_of(key) and not key.endswith(".set"):
                    raise InputError(
                        f"{key}: '{name}' sets {where}, which is fixed when the case is read. Write a number there. "
                        f'For a value that scales with {name}, use a product such as "{name} * factor" in the model.'
                    )
            if not self.can_couple and any(name in entry.names for role in "TF" for entry in self.coefficients[role]):
                raise InputError(f"{key}: varying '{name}' needs the coupling term, so give mollifier.radius.")

    def require_quantities(self, names: Iterable[str], key: str) -> None:
        for name in names:
            if name not in self.quantities:
                raise InputError(f"{key}: '{name}' is not a quantity. {nearest(name, self.quantities)}")

    def variable_parameters(self) -> list[str]:
        idle = set() if self.can_couple else {entry.head for role in "TF" for entry in self.coefficients[role]}
        return [name for name in self.parameters if name not in self.structural and name not in idle]
