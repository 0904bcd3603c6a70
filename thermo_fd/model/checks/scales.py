"""A case's dimensionless numbers, and the warnings that follow from them."""

import math
from collections.abc import Mapping

import numpy as np

from thermo_fd.model.case import Case
from thermo_fd.model.checks.values import coefficient_range, evaluate_at, largest

_CELLS_PER_WIDTH = 1.5


def cell_peclet(case: Case, values: Mapping[str, float], family: str = "D") -> float:
    """The largest |velocity| × (the cell's length along it) / diffusivity. P1 elements oscillate above 2."""
    mesh, worst = case.mesh, 0.0
    if "velocity" not in case.live_terms(values):
        return worst
    used = (*case.coefficients["velocity"], *case.coefficients[family])
    for time in np.linspace(case.time.step, case.time.end, 8 if any("t" in e.names for e in used) else 1):
        velocity = np.array([evaluate_at(e, mesh.centres, values, time) for e in case.coefficients["velocity"]])
        travel = np.ptp(np.einsum("cad,dc->ca", mesh.points[mesh.cells], velocity), axis=1)
        for entry in case.coefficients[family]:
            worst = max(worst, float((travel / evaluate_at(entry, mesh.centres, values, time)).max()))
    return worst


def dimensionless_numbers(case: Case) -> dict[str, float]:
    values, mesh, end = case.parameters, case.mesh, case.time.end
    length = float(np.ptp(mesh.points, axis=0).max())
    initial = [evaluate_at(expression, mesh.points, values, 0.0) for expression in case.initial]
    mobile = np.abs(initial[1 : 1 + case.species]).max(axis=1)
    least = {family: coefficient_range(case, family, values)[0] for family in "KD"}
    numbers = {
        "Fourier, heat: K end / L²": largest(case, "K", values).max() * end / length**2,
        "Fourier, colloids: D end / L²": largest(case, "D", values).max() * end / length**2,
        "Péclet: |velocity| L / D": np.linalg.norm(largest(case, "velocity", values)) * length / least["D"].min(),
        "cell Péclet: |velocity| h / D": cell_peclet(case, values),
        "Soret: F Δθ / D at the start": (largest(case, "F", values) / least["D"]).max() * np.ptp(initial[0]),
        "Dufour: Σ T u / K at the start": largest(case, "T", values) @ mobile / least["K"].min(),
        "Damköhler, deposition: A end": largest(case, "A", values).max() * end,
        "Damköhler, release: B end": largest(case, "B", values).max() * end,
    }
    if case.aggregation:
        fastest = (case.aggregation.kernel @ mobile).max() * largest(case, "rate", values).max()
        numbers["Damköhler, aggregation: β u end"] = fastest * end
    if case.mollifier:
        numbers["mollifier width / h"] = case.mollifier.width / mesh.h
    return {name: float(number) for name, number in numbers.items() if number}


def _finer(case: Case, factor: float, along: np.ndarray | None = None) -> str:
    """How to ask for a mesh that is `factor` times finer, along the given axes or all of them."""
    if case.mesh.divisions is None:
        levels = max(1, math.ceil(math.log2(factor)))
        return f"raise mesh.refine by {levels} ({len(case.mesh.cells) * 2 ** (levels * case.mesh.dimension)} cells)"
    factors = np.where(True if along is None else along, np.full(case.mesh.dimension, factor), 1)
    return f"use mesh.cells = {[math.ceil(n * f - 1e-9) for n, f in zip(case.mesh.divisions, factors, strict=True)]}"


def resolution_warnings(case: Case, values: Mapping[str, float], live: frozenset[str]) -> list[str]:
    warnings = []
    if case.mollifier and live & {"T", "F"} and case.mollifier.width < _CELLS_PER_WIDTH * case.mesh.h:
        remedy = _finer(case, _CELLS_PER_WIDTH * case.mesh.h / case.mollifier.width)
        warnings.append(
            f"The mesh cannot resolve the mollifier: its width is {case.mollifier.width:.3g} and h is "
            f"{case.mesh.h:.3g}. Raise mollifier.radius, or {remedy}."
        )
    for family, what in (("D", "concentrations"), ("K", "temperatures"))[: 1 + case.advect_heat]:
        if (peclet := cell_peclet(case, values, family)) > 2 + 1e-9:
            remedy = _finer(case, peclet / 2, largest(case, "velocity", values) > 0)
            warnings.append(
                f"The cell Péclet number is {peclet:.3g}, and {what} oscillate above 2. For enough cells, {remedy}."
            )
    for name, boundary in case.boundaries.items():
        if "velocity" not in live and any(condition.kind == "inflow" for condition in boundary.u):
            warnings.append(f"boundary.{name}.u is an inflow, but nothing enters without a model.velocity.")
    return warnings
