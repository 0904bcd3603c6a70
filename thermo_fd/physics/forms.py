"""The physics, in UFL. Every derivative in the package follows from this file.

With porosity n, Darcy flux q = n w, retardation ρ, a sorbed amount σ, and a deposit s on each site:

    q = −κ (∇h − b)        ∇·q = f − ∂t n        n = n₀ (1 − Σ ω s)
    C ∂t θ + q·∇θ − ∇·((K + α |q|) ∇θ) − Σ_i T_i ∇δu_i · ∇θ = source
    ∂t [n (ρ u + σ)] + ∇·(q u − n 𝔻 ∇u) = n [F ∇δθ·∇u + R + G − decay + source] − n₀ Σ_sites deposition
    ∂t s = deposition − μ s + source        deposition = (n / n₀) ψ A u − B s

A solute follows the equation of u with only its source on the right. Each equation is a list of terms that sum to zero.
The formulas stand for all cluster sizes at once.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import ufl
from ufl import dot, grad

from thermo_fd.arrays.graph import Expr
from thermo_fd.fem.formulas import power
from thermo_fd.fem.terms import Form, Measure, Term, UflForm, mass, nodal

Vector = Sequence[Expr]


def diffusion(c: Expr, w: Expr, q: Expr, dx: Measure) -> UflForm:
    return c * dot(grad(w), grad(q)) * dx


def _lower_triangle(size: int) -> list[tuple[int, int]]:
    return [(row, column) for row in range(size) for column in range(row + 1)]


def tensor_diffusion(c: Expr, w: Expr, q: Expr, dx: Measure) -> UflForm:
    """`c` has the lower triangle of a symmetric tensor."""
    axes, places = range(len(grad(w))), _lower_triangle(len(grad(w)))
    tensor = ufl.as_matrix([[c[places.index((max(a, b), min(a, b)))] for b in axes] for a in axes])
    return dot(tensor * grad(w), grad(q)) * dx


def drift(b: Expr, w: Expr, q: Expr, dx: Measure) -> UflForm:
    return dot(b, grad(w)) * q * dx


def advection(b: Expr, w: Expr, q: Expr, dx: Measure) -> UflForm:
    """∇·(b w) integrated by parts, so that a wall with no term of its own lets nothing through."""
    return -w * dot(b, grad(q)) * dx


def through_wall(b: Expr, w: Expr, q: Expr, ds: Measure) -> UflForm:
    return dot(b, ufl.FacetNormal(ds.ufl_domain())) * w * q * ds


@dataclass(frozen=True, eq=False)
class Water:
    """A solved flow: its flux on the cells, and this rank's share of what leaves at each vertex of each opening.

    Elsewhere, the divergence is the sum of the `sources`, each a value at the vertices times a weight on the cells.
    """

    flux: Vector
    outflows: Mapping[int, Expr]
    sources: Sequence[tuple[Expr, Expr]]


@dataclass(frozen=True, eq=False)
class Current:
    """A velocity or a flux. One that is given is P1 in `flux`, and one that is solved has `outflows` as `Water` has."""

    flux: Vector
    on_cells: Vector
    outflows: Mapping[int, Expr] | None = None

    def through(self, opening: int, value: Expr) -> Term:
        """What it takes out there, where it carries this value."""
        if self.outflows is None:
            return Term(through_wall, value, self.flux, wall=opening)
        return Term(nodal, self.outflows.get(opening, 0.0) * value, wall=opening)


@dataclass(frozen=True, eq=False)
class Medium:
    """`free` is n / n₀ at the vertices. The `clean` porosity n₀, the `porosity` n and the rest are on the cells."""

    clean: Expr
    free: Expr
    porosity: Expr
    darcy: Current
    dispersivity: Expr
    dispersivity_across: Expr


@dataclass(frozen=True, eq=False)
class Heat:
    """`fluxes` has the heat that enters each wall where it is given, and `inflows` what the water brings beyond θ."""

    capacity: Expr
    K: Expr
    dispersivity: Expr
    current: Current
    fluxes: Mapping[int, Expr]
    inflows: Mapping[int, Expr]

    @property
    def conductivity(self) -> Expr:
        return self.K + self.dispersivity * length(self.current.on_cells)


@dataclass(frozen=True, eq=False)
class Carried:
    """The coefficients of a family that the water carries. `at_walls` is what the flow takes through each open wall."""

    D: Expr
    source: Expr
    at_walls: Mapping[int, Expr]


@dataclass(frozen=True, eq=False)
class Site:
    """ψ is `free_share`, at the `known` deposit.

    `filling` is how fast it falls as that grows, if the step allows for that.
    """

    A: Expr
    B: Expr
    decay: Expr
    free_share: Expr
    known: Expr
    filling: Expr
    source: Expr


@dataclass(frozen=True, eq=False)
class Coupling:
    """A drift with the velocity −strength × slope. `form` is `drift` as the paper prints it, or else `advection`."""

    form: Form
    strength: Expr
    slope: Vector


def length(vector: Vector) -> Expr:
    return sum(map(abs, vector)) if len(vector) < 2 else power(sum(part * part for part in vector), ufl.as_ufl(0.5))


def darcy_flux(slope: Vector, conductivity: Vector, buoyancy: Vector) -> list[Expr]:
    """q = −κ (∇h − b). There is one κ for each axis, or one for all."""
    parts = zip(slope, itertools.cycle(conductivity), buoyancy or itertools.repeat(0.0))
    return [kappa * (b - rise) for rise, kappa, b in parts]


def head_equation(
    h: Expr, conductivity: Vector, buoyancy: Vector, source: Expr, outflows: Mapping[int, Expr]
) -> list[Term]:
    """∇·q = source. `outflows` are those that are given."""
    tensor = [conductivity[row] * (row == column) for row, column in _lower_triangle(len(conductivity))]
    return [
        Term(tensor_diffusion, h, tensor) if len(tensor) > 1 else Term(diffusion, h, conductivity[0]),
        Term(advection, 1.0, darcy_flux([0.0] * len(buoyancy), conductivity, buoyancy)),
        Term(mass, -source, account="source"),
        *(Term(nodal, outflow) for outflow in outflows.values()),
    ]


def free_share(s: Expr, capacity: Expr, sum_over_species: Callable[[Expr], Expr]) -> Expr:
    """Langmuir blocking: ψ = 1 − Σ_j s_j / capacity_j."""
    return 1 - sum_over_species(s / capacity)


def aggregation(u: Expr, rate: Expr, merged: Callable[[Expr, Expr], Expr], partners: Callable[[Expr], Expr]) -> Expr:
    """R_i = ½ Σ_{j+k=i} β_jk u_j u_k − u_i Σ_j β_ij u_j. The two sums are given, so no form has N² terms."""
    return rate * (merged(u, u) - u * partners(u))


def breakup(u: Expr, rate: Expr, fragments: Callable[[Expr], Expr]) -> Expr:
    """G_i = −S_i u_i + Σ_{j>i} 2 S_j u_j / (j − 1)."""
    return fragments(rate * u) - rate * u


def deposition(u: Expr, s: Expr, site: Site) -> Expr:
    """ψ A u − B s, with ψ A u linearised about the known state if the blocking is implicit."""
    return site.free_share * site.A * u - site.B * s - site.filling * (s - site.known)


def along_the_flow(c: Expr, strength: Expr, flux: Vector) -> list[Term]:
    """Diffusion with the tensor strength × q qᵀ."""
    return [
        Term(tensor_diffusion, c, [strength * flux[row] * flux[column] for row, column in _lower_triangle(len(flux))])
    ]


def dispersion(c: Expr, D: Expr, medium: Medium) -> list[Term]:
    """n 𝔻 = (n D + α_across |q|) I + (α_along − α_across) q qᵀ / |q|."""
    flux, along, across = medium.darcy.on_cells, medium.dispersivity, medium.dispersivity_across
    if len(flux) < 2:
        return [Term(diffusion, c, medium.porosity * D + along * length(flux))]
    speed = length(flux)
    strength = (along - across) / ufl.conditional(ufl.gt(speed, 0), speed, 1.0)
    return [Term(diffusion, c, medium.porosity * D + across * speed), *along_the_flow(c, strength, flux)]


def _crossing(velocity: Vector, metric: Sequence[Vector]) -> Expr:
    """(2 |w| / h)², where h is the cell's length along the flow."""
    pairs = itertools.product(enumerate(velocity), repeat=2)
    return sum(a * metric[row][column] * b for (row, a), (column, b) in pairs)


def cell_peclet(velocity: Vector, D: Expr, metric: Sequence[Vector]) -> Expr:
    return 2 * sum(part * part for part in velocity) / (ufl.sqrt(_crossing(velocity, metric)) * D + 1e-290)


def streamline_time(velocity: Vector, D: Expr, metric: Sequence[Vector]) -> Expr:
    """τ = ((2 |w| / h)² + (12 D / h²)²)^(−½). It is 0 in still water."""
    crossing = _crossing(velocity, metric)
    moving, speed_squared = ufl.gt(crossing, 0), sum(component * component for component in velocity)
    spreading = 3 * D * crossing / ufl.conditional(moving, speed_squared, 1.0)
    return ufl.conditional(moving, 1 / ufl.sqrt(ufl.conditional(moving, crossing + spreading**2, 1.0)), 0.0)


def streamline_upwinding(terms: Sequence[Term], c: Expr, tau: Expr, w: Vector, n: Expr) -> list[Term]:
    """SUPG: the equation once more, tested with τ w·∇q. That sums to zero over all q, so no mass is lost.

    It takes the mass terms, which include c ∇·(n w), and n w·∇c. The diffusion of a P1 function is zero within a cell.
    """
    leaning = [
        Term(advection, -term.operand, [term.coefficient * tau * part for part in w])
        for term in terms
        if term.form is mass and term.wall is None
    ]
    return [*leaning, *along_the_flow(c, n * tau, w)]


def heat_equation(theta: Expr, change: Expr, source: Expr, heat: Heat, dufour: Coupling) -> list[Term]:
    return [
        Term(mass, change, heat.capacity),
        Term(mass, -source, account="source"),
        Term(diffusion, theta, heat.conductivity),
        Term(drift, theta, heat.current.flux),
        Term(
            dufour.form,
            theta,
            dufour.slope,
            scale=-dufour.strength,
            account="coupling" if dufour.form is drift else None,
        ),
        *(Term(mass, -flux, wall=wall) for wall, flux in heat.fluxes.items()),
        *(heat.current.through(*inflow) for inflow in heat.inflows.items()),
    ]


def transport_equation(c: Expr, gain: Expr, carried: Carried, medium: Medium) -> list[Term]:
    """n₀ `gain` + ∇·(q c − n 𝔻 ∇c) = n source, where the gain is ∂t [(n / n₀) (ρ c + σ)]. A solute has no more."""
    return [
        Term(mass, gain, medium.clean),
        Term(mass, -medium.free * carried.source, medium.clean, account="source"),
        *dispersion(c, carried.D, medium),
        Term(advection, c, medium.darcy.flux),
        *(medium.darcy.through(*opening) for opening in carried.at_walls.items()),
    ]


def decay(u: Expr, rate: Expr, held: Expr, sorbed_rate: Expr) -> Expr:
    """λ u + λ_sorbed (ρ u + σ − u), where ρ u + σ is `held`."""
    return rate * u + sorbed_rate * (held - u)


def colloid_terms(
    u: Expr, deposited: Expr, reaction: Expr, decayed: Expr, soret: Coupling, medium: Medium
) -> list[Term]:
    """What the mobile colloids add to the transport equation. The slope of `soret` is n ∇δθ."""
    return [
        Term(mass, deposited, medium.clean),
        Term(mass, medium.free * decayed, medium.clean, account="decayed"),
        Term(mass, -medium.free * reaction, medium.clean, account="lost_past_n"),
        Term(soret.form, u, soret.slope, scale=-soret.strength, account="coupling" if soret.form is drift else None),
    ]


def deposit_equation(u: Expr, s: Expr, change: Expr, site: Site) -> list[Term]:
    """Only mass terms, so it holds at every vertex and s can be eliminated exactly."""
    return [
        Term(mass, change),
        Term(mass, -deposition(u, s, site)),
        Term(mass, site.decay * s, account="decayed"),
        Term(mass, -site.source, account="source"),
    ]
