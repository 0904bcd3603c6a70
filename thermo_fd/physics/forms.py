"""The physics, in UFL. Every derivative in the package follows from this file.

With porosity n, Darcy flux q = n w, retardation ρ, a sorbed amount σ, and a deposit s on each site:

    ∂t θ − ∇·(K ∇θ) − Σ_i T_i ∇δu_i · ∇θ + w·∇θ = source
    n ∂t (ρ u + σ) + ∇·(q u − n 𝔻 ∇u) = n [F ∇δθ·∇u + R + G − decay − Σ_sites (ψ A u − B s) + source]
    ∂t s = ψ A u − B s − μ s + source

A solute follows the second with only its source on the right. Each equation is a list of terms that sum to zero.
The formulas stand for all cluster sizes at once.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import ufl
from ufl import dot, grad

from thermo_fd.arrays.graph import Expr
from thermo_fd.fem.formulas import power
from thermo_fd.fem.terms import Form, Measure, Term, UflForm, mass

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
class Medium:
    """The Darcy flux is given at the vertices and on the cells. The rest is on the cells."""

    porosity: Expr
    flux: Vector
    cell_flux: Vector
    dispersivity: Expr
    dispersivity_across: Expr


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


def free_share(s: Expr, capacity: Expr, sum_over_species: Callable[[Expr], Expr]) -> Expr:
    """Langmuir blocking: ψ = 1 − Σ_j s_j / capacity_j."""
    return 1 - sum_over_species(s / capacity)


def aggregation(u: Expr, rate: Expr, merged: Callable[[Expr, Expr], Expr], partners: Callable[[Expr], Expr]) -> Expr:
    """R_i = ½ Σ_{j+k=i} β_jk u_j u_k − u_i Σ_j β_ij u_j. The two sums are given, so no form has N² terms."""
    return rate * (0.5 * merged(u, u) - u * partners(u))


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
    flux, along, across = medium.cell_flux, medium.dispersivity, medium.dispersivity_across
    if len(flux) < 2:
        return [Term(diffusion, c, medium.porosity * D + along * sum(map(abs, flux)))]
    speed = power(sum(component * component for component in flux), ufl.as_ufl(0.5))
    strength = (along - across) / ufl.conditional(ufl.gt(speed, 0), speed, 1.0)
    return [Term(diffusion, c, medium.porosity * D + across * speed), *along_the_flow(c, strength, flux)]


def streamline_time(velocity: Vector, D: Expr, metric: Sequence[Vector]) -> Expr:
    """τ = ((2 |w| / h)² + (12 D / h²)²)^(−½), where h is the cell's length along the flow. It is 0 in still water."""
    crossing = sum(
        a * entry * b for a, row in zip(velocity, metric, strict=True) for entry, b in zip(row, velocity, strict=True)
    )
    moving, speed_squared = ufl.gt(crossing, 0), sum(component * component for component in velocity)
    spreading = 3 * D * crossing / ufl.conditional(moving, speed_squared, 1.0)
    return ufl.conditional(moving, 1 / ufl.sqrt(ufl.conditional(moving, crossing + spreading**2, 1.0)), 0.0)


def streamline_upwinding(terms: Sequence[Term], c: Expr, tau: Expr, w: Vector, n: Expr, divergence: Expr) -> list[Term]:
    """SUPG: the equation once more, tested with τ w·∇q. That sums to zero over all q, so no mass is lost.

    It takes the mass terms and ∇·(n w c). The diffusion of a P1 function is zero within a cell.
    """
    sources = [(term.operand, term.coefficient) for term in terms if term.form is mass and term.wall is None]
    leaning = [
        Term(advection, -operand, [weight * tau * part for part in w])
        for operand, weight in [*sources, (c, divergence)]
    ]
    return [*leaning, *along_the_flow(c, n * tau, w)]


def heat_equation(
    theta: Expr, change: Expr, source: Expr, K: Expr, velocity: Vector, dufour: Coupling, fluxes: Mapping[int, Expr]
) -> list[Term]:
    """`fluxes` has the heat that enters, for each wall where it is given."""
    return [
        Term(mass, change - source),
        Term(diffusion, theta, K),
        Term(drift, theta, velocity),
        Term(dufour.form, theta, dufour.slope, scale=-dufour.strength),
        *(Term(mass, -flux, wall=wall) for wall, flux in fluxes.items()),
    ]


def transport_equation(c: Expr, gain: Expr, carried: Carried, medium: Medium) -> list[Term]:
    """n `gain` + ∇·(q c − n 𝔻 ∇c) = n source, where the gain is ∂t (ρ c + σ). This is all of a solute's equation."""
    return [
        Term(mass, gain, medium.porosity),
        Term(mass, -carried.source, medium.porosity, account="source"),
        *dispersion(c, carried.D, medium),
        Term(advection, c, medium.flux),
        *(Term(through_wall, value, medium.flux, wall=wall) for wall, value in carried.at_walls.items()),
    ]


def decay(u: Expr, rate: Expr, held: Expr, sorbed_rate: Expr) -> Expr:
    """λ u + λ_sorbed (ρ u + σ − u), where ρ u + σ is `held`."""
    return rate * u + sorbed_rate * (held - u)


def colloid_terms(u: Expr, deposited: Expr, reaction: Expr, decayed: Expr, soret: Coupling, n: Expr) -> list[Term]:
    """What the mobile colloids add to the transport equation. The slope of `soret` is n ∇δθ."""
    return [
        Term(mass, deposited, n),
        Term(mass, decayed, n, account="decayed"),
        Term(mass, -reaction, n, account="lost_past_n"),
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
