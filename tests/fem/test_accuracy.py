"""The solver against reference values, manufactured solutions and exact solutions."""

import json
import math

import numpy as np
import pytest
import sympy
from adepy.uniform import mpne
from support import (
    REFERENCE,
    box,
    changed,
    l2_errors,
    mollified_in_unit_box,
    reference_case,
    stacked,
    unstructured_square,
)

import thermo_fd


@pytest.mark.parametrize(
    ("name", "cells", "step"),
    [("coupled_1d", [100], 0.002), ("coupled_2d", [24, 24], 0.008), ("as_printed_2d", [24, 24], 0.008)],
)
def test_extrapolated_results_match_the_independent_solver(name, cells, step):
    expected = json.loads((REFERENCE / f"{name}.json").read_text())
    coarse, fine = (
        thermo_fd.sensitivity(reference_case(name, mesh__cells=cells, mesh__refine=k, time__step=step / 4**k))
        for k in (0, 1)
    )
    for quantity, value in expected["quantities"].items():
        assert (4 * fine["quantities"][quantity] - coarse["quantities"][quantity]) / 3 == pytest.approx(value, rel=1e-3)
        slopes = expected["gradient"][quantity]
        for parameter, slope in slopes.items():
            found = (4 * fine["gradient"][quantity][parameter] - coarse["gradient"][quantity][parameter]) / 3
            assert abs(found - slope) <= 0.03 * abs(slope) + 1e-3 * max(map(abs, slopes.values())), (
                quantity,
                parameter,
            )


class Manufactured:
    """Every term of the paper's model. Each field is amplitude(t) × profile(x), so ∇δ is needed of the profiles only.

    Those gradients come from an independent quadrature, and enter the sources as field parameters.
    """

    mollifier = {"radius": 0.35}

    def __init__(self, dimension):
        t, self.axes = sympy.Symbol("t"), sympy.symbols("x y z")[:dimension]
        sines, cosines = (math.prod(f(sympy.pi * axis) for axis in self.axes) for f in (sympy.sin, sympy.cos))
        x = self.axes[0]
        self.profiles = [cosines, sines, sines * (1 + x)]
        amplitudes = [sympy.exp(-t), 1 + sympy.sin(3 * t), sympy.cos(2 * t) / 2]
        theta, *u = (a * p for a, p in zip(amplitudes, self.profiles, strict=True))
        v = [(1 + t**2) * sympy.cos(2 * x), sympy.exp(t) * x**2]
        K, D, T, F, A, B, rate = (
            (2 + x) / 10,
            [(1 + x**2) / 10, 0.2],
            [0.3, 0.2],
            [0.2, 0.4],
            [0.5, 1.0],
            [0.3, 0.2],
            0.7,
        )
        self.symbols = [[sympy.Symbol(f"g{k}{axis}") for axis in self.axes] for k in range(3)]

        def transport(field, diffusivity, weights):
            diffusion = sum((diffusivity * field.diff(axis)).diff(axis) for axis in self.axes)
            drifts = zip(weights, amplitudes, self.symbols, strict=True)
            return (
                field.diff(t)
                - diffusion
                - sum(
                    w * a * g * field.diff(axis) for w, a, gs in drifts for g, axis in zip(gs, self.axes, strict=True)
                )
            )

        reaction = [-rate * u[0] * (2 * u[0] + 3 * u[1]), rate * (u[0] ** 2 - u[1] * (3 * u[0] + 4 * u[1]))]
        exchange = [A[i] * u[i] - B[i] * v[i] for i in range(2)]
        self.exact = [sympy.lambdify(self.axes, field.subs(t, 0.2)) for field in (theta, *u, *v)]
        self.tables = {
            "parameters": {str(symbol): 0 for row in self.symbols for symbol in row},
            "model": {"species": 2, "K": str(K), "D": list(map(str, D)), "T": T, "F": F, "A": A, "B": B},
            "mollifier": self.mollifier,
            "aggregation": {"kernel": "additive", "rate": rate, "truncation": "open"},
            "initial": {"theta": str(theta), "u": list(map(str, u)), "v": list(map(str, v))},
            "source": {
                "theta": str(transport(theta, K, [0, *T])),
                "u": [str(transport(u[i], D[i], [F[i], 0, 0]) + exchange[i] - reaction[i]) for i in range(2)],
                "v": [str(v[i].diff(t) - exchange[i]) for i in range(2)],
            },
        }

    def errors(self, mesh, *steps, scheme="euler"):
        """For θ, u and v, with a row per time step."""
        cases = [changed(self.tables, mesh=mesh, time={"end": 0.2, "step": step, "scheme": scheme}) for step in steps]
        profiles, grid = [sympy.lambdify(self.axes, profile) for profile in self.profiles], cases[0].mesh
        gradients = mollified_in_unit_box(profiles, grid.points, self.mollifier, (200, 40, 18)[grid.dimension - 1])
        fields = {
            str(s): g
            for row, parts in zip(self.symbols, gradients, strict=True)
            for s, g in zip(row, parts, strict=True)
        }
        errors = [l2_errors(grid, stacked(thermo_fd.Simulation(case).solve(fields)), self.exact) for case in cases]
        return np.add.reduceat(errors, [0, 1, 3], axis=1)


def orders(errors):
    return np.log2(errors[:-1] / errors[1:])


@pytest.mark.parametrize("kind", ["interval", "square", "unstructured"])
def test_manufactured_solution_is_second_order_in_space(kind, tmp_path):
    mesh = {"interval": box(16), "square": box(12, 12)}.get(kind) or unstructured_square(tmp_path / "m.msh", 12)
    problem = Manufactured(1 if kind == "interval" else 2)
    errors = np.vstack([problem.errors({**mesh, "refine": k}, 0.02 / 4**k) for k in range(3)])
    assert orders(errors).min() >= 1.9


def test_manufactured_solution_converges_in_three_dimensions():
    problem = Manufactured(3)
    assert orders(np.vstack([problem.errors(box(n, n, n), 0.4 / n**2) for n in (6, 12)])).min() >= 1.75


@pytest.mark.parametrize(("scheme", "order"), [("euler", 0.95), ("bdf2", 1.9)])
def test_manufactured_solution_has_the_order_of_its_time_scheme(scheme, order):
    assert orders(Manufactured(1).errors(box(3000), 0.01, 0.005, 0.0025, scheme=scheme)).min() >= order


def borel(k, s):
    return (k * s) ** (k - 1) * math.exp(-k * s) / math.factorial(k)


@pytest.mark.parametrize(
    ("kernel", "exact"),
    [
        ("constant", lambda k, t: (t / 2) ** (k - 1) / (1 + t / 2) ** (k + 1)),
        ("additive", lambda k, t: math.exp(-t) * borel(k, 1 - math.exp(-t))),
        ("multiplicative", lambda k, t: borel(k, t) / k),
    ],
)
def test_smoluchowski_solutions(kernel, exact):
    tables = {"mesh": box(2), "time": {"end": 0.4, "step": 0.001, "scheme": "bdf2"}, "model": {"species": 50, "D": 1}}
    closed = {side: {"u": "no-flux"} for side in ("left", "right")}
    case = changed(tables, aggregation={"kernel": kernel}, initial={"u": [1] + [0] * 49}, boundary=closed)
    assert thermo_fd.Simulation(case).solve().u[:8, 1] == pytest.approx([exact(k, 0.4) for k in range(1, 9)], rel=3e-4)


def test_a_linear_column_with_decay_matches_adepy():
    speed, D, A, B, decay = 5.0, 1.0, 0.4, 0.2, 0.1
    model = {"model__D": D, "model__A": A, "model__B": B, "model__decay": decay}
    result = thermo_fd.run(
        changed(thermo_fd.example("column"), mesh__size=[30], mesh__cells=[900], time__step=0.005, **model)
    )
    times = np.arange(0.5, 9.6, 0.5) + 0.01

    def step_response(t):
        # Two-region transport is the same model, with alfa = A θm and θim = θm A / B.
        mobile, immobile = 0.1, 0.1 * A / B
        options = {"phi": mobile / (mobile + immobile), "f": 1, "alfa": A * mobile, "lamb": decay, "lim": 0.0}
        return mpne(1.0, 10.0, float(t), speed, D / speed, mobile + immobile, 1.0, **options).item() if t > 0 else 0.0

    expected = [step_response(t) - step_response(t - 2) for t in times]
    assert np.interp(times, result.arrays["times"], result.arrays["series"][:, 0]) == pytest.approx(expected, abs=1e-3)


def test_bdf2_stays_second_order_across_pulse_edges_that_miss_the_grid():
    inflow = {"inflow": "pulse(2 * t, 0.6, 2.82)"}
    cases = [
        changed(thermo_fd.example("column"), boundary__left__u=inflow, time__end=3, time__step=0.03 / 2**k)
        for k in range(4)
    ]
    states = np.array([stacked(thermo_fd.Simulation(case).solve()) for case in cases])
    assert orders(np.linalg.norm(np.diff(states, axis=0), axis=(1, 2))).min() >= 1.9


def test_blocking_follows_the_langmuir_curve():
    held = {side: {"u": {"value": 2}} for side in ("left", "right")}
    model = {"species": 1, "D": 1e6, "A": 1.5, "B": 0.5, "capacity": 0.8}
    case = changed(
        {"mesh": box(4), "time": {"end": 1, "step": 0.002, "scheme": "bdf2"}, "model": model},
        initial={"u": 2},
        boundary=held,
    )
    rate = 1.5 * 2 / 0.8 + 0.5
    assert thermo_fd.Simulation(case).solve().v == pytest.approx(3 / rate * (1 - math.exp(-rate)), rel=1e-4)


def test_advected_heat_reaches_its_steady_profile():
    model = {"species": 1, "K": 0.5, "D": 1, "velocity": 1, "advect_heat": True}
    walls = {"left": {"theta": {"value": 3}}, "right": {"theta": {"flux": 0.7}}}
    solution = thermo_fd.Simulation(
        changed({"mesh": box(200), "time": {"end": 40, "step": 1}, "model": model}, boundary=walls)
    ).solve()
    assert solution.theta == pytest.approx(3 + 0.7 * np.expm1(2 * solution.points[:, 0]) / math.e**2, abs=1e-4)
