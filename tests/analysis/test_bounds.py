import numpy as np
import pytest
from scipy import linalg
from support import changed, l2_errors, linear_amplitudes, linear_case, reference_case, ring, stacked

import thermo_fd
from thermo_fd.analysis.bounds.growth import sharp_growth
from thermo_fd.workbench import Workbench


def true_error(case):
    dimension = case.mesh.dimension
    u, v = linear_amplitudes(dimension=dimension)

    def product(function, axes):
        return np.prod(function(np.pi * np.array(axes)), axis=0)

    exact = [
        lambda *x: 1 + np.exp(-0.2 * dimension * np.pi**2 * 0.4) * product(np.cos, x),
        lambda *x: u * product(np.sin, x),
        lambda *x: v * product(np.sin, x),
    ]
    return l2_errors(case.mesh, stacked(thermo_fd.Simulation(case).solve()), exact).sum()


@pytest.mark.parametrize(
    ("dimension", "cells", "step", "scheme", "dominant"),
    [
        (1, 10, 0.001, "euler", "space"),
        (1, 100, 0.04, "euler", "time"),
        (1, 200, 0.02, "bdf2", "time"),
        (2, 8, 0.002, "euler", "space"),
        (2, 32, 0.05, "euler", "time"),
    ],
)
def test_the_bound_is_one_to_three_times_the_true_error(dimension, cells, step, scheme, dominant):
    case = linear_case(dimension, cells, step, time__scheme=scheme)
    result = thermo_fd.converge(case)
    bound = result["error_bound"]
    assert bound[f"{dominant}_part"] > 0.8 * bound["value"]
    assert 1 <= bound["value"] / true_error(case) <= 3
    assert bound["order_h"] == pytest.approx(2, abs=0.1)
    assert result["orders"]["u1"]["tau"] == pytest.approx(case.time.order, abs=0.2)
    assert [h["name"] for h in result["hypotheses"] if not h["holds"]] == ["the paper's model"] * (scheme == "bdf2")


def test_the_bound_holds_for_a_nonlinear_manufactured_solution():
    u = "exp(-t) * (4*x*(1-x))^2"
    u_x, u_xx = "exp(-t) * 32*x*(1-x)*(1-2*x)", "exp(-t) * 32*(1 - 6*x + 6*x^2)"
    tables = {
        "mesh": {"shape": "interval", "size": [1], "cells": [24]},
        "time": {"end": 0.4, "step": 0.01},
        "model": {"species": 1, "D": 0.1, "A": 0.5, "velocity": 0.3},
        "aggregation": {"rate": 2, "truncation": "open"},
        "initial": {"u": u, "v": f"-0.5 * {u}"},
        "source": {"u": f"-0.5 * {u} - 0.1 * {u_xx} + 0.3 * {u_x} + 2 * ({u})^2"},
    }
    case = changed(tables)
    exact = [lambda x, scale=scale: scale * np.exp(-0.4) * (4 * x * (1 - x)) ** 2 for scale in (0, 1, -0.5)]
    error = l2_errors(case.mesh, stacked(thermo_fd.Simulation(case).solve()), exact).sum()
    assert 1 <= thermo_fd.converge(case)["error_bound"]["value"] / error <= 3


def test_the_semidiscrete_bound_covers_the_error_as_the_step_vanishes():
    found = thermo_fd.converge(linear_case(cells=10, step=0.02))["semidiscrete"]
    assert 1 <= found["value"] / true_error(linear_case(cells=10, step=0.001, time__scheme="bdf2")) <= 2
    assert found["C1"] == pytest.approx(np.sqrt(3), rel=1e-3)


@pytest.fixture(scope="module", params=[0.3, 3.0])
def coupled(request):
    case = reference_case(
        "coupled_1d",
        mesh__cells=[20],
        time__step=0.025,
        model__T=request.param,
        data_error={"theta": 0.01, "u": 0.002, "v": 0.003},
    )
    return Workbench(case), thermo_fd.converge(case)


def test_sharp_constants_match_a_dense_singular_value_decomposition(coupled):
    simulation, result = coupled
    linearisation, root = simulation.linearise(None, [0.25]), linalg.cholesky(simulation.mass_matrix.toarray())
    largest = []
    for row in np.eye(7):
        columns = [linearisation.tangent(np.outer(row, unit))[0] @ root.T for unit in linalg.inv(root).T]
        largest.append(np.linalg.norm(np.reshape(columns, (21, -1)), 2))
    expected = np.sqrt(7) * np.array([largest[0], max(largest[1:])])
    assert [result["error_bound"][name] for name in ("C4", "C5")] == pytest.approx(expected, rel=1e-3)
    assert sharp_growth(simulation, linearisation, 1e-2).constants[-1] == pytest.approx(expected, rel=5e-3)


def test_the_sharp_constant_of_a_symmetric_square_matches_a_dense_decomposition():
    simulation = Workbench(reference_case(mesh__cells=[10, 10], time__step=0.04, mollifier__radius=0.2))
    linearisation, root = simulation.linearise(None, [0.2]), linalg.cholesky(simulation.mass_matrix.toarray())
    columns = [linearisation.tangent(np.outer(np.eye(7)[0], unit))[0] @ root.T for unit in linalg.inv(root).T]
    expected = np.sqrt(7) * np.linalg.norm(np.reshape(columns, (121, -1)), 2)
    assert sharp_growth(simulation, linearisation, 1e-2).constants[-1, 0] == pytest.approx(expected, rel=2e-3)


def test_no_perturbation_exceeds_the_sharp_constants_and_the_worst_comes_close(coupled):
    simulation, result = coupled
    bound, base, rng = result["error_bound"], simulation.states(None, [0.25]), np.random.default_rng(0)

    def growth(shift):
        return simulation.norms(simulation.linearise(None, [0.25], 1e-6 * shift).states - base).sum() / 1e-6

    for name, worst in zip(("C4", "C5"), result.arrays["worst_perturbations"], strict=True):
        assert bound[name] / np.sqrt(7) <= growth(worst) / simulation.norms(worst).sum() * (1 + 1e-5) <= bound[name]
    for _ in range(20):
        shift = (rng.standard_normal((7, 21)).cumsum(axis=1)) * (rng.random((7, 1)) < 0.5)
        sizes = simulation.norms(shift)
        assert growth(shift) <= bound["C4"] * sizes[0] + bound["C5"] * sizes[1:].sum()
    assert (np.log10(result.arrays["sharp"]).max(axis=1) <= result.arrays["gronwall_log10"]).all()
    assert bound["data_part"] == pytest.approx(0.01 * bound["C4"] + 0.005 * bound["C5"])
    assert bound["value"] == pytest.approx(bound["data_part"] + bound["C_h"] * 0.05**2 + bound["C_tau"] * 0.025)


def test_failed_hypotheses_are_named_with_what_still_holds(tmp_path):
    result = thermo_fd.converge(
        linear_case(2, mesh=ring(tmp_path / "ring.msh", 8, 2), initial={"theta": "x", "u": 1}, model__decay=0.1)
    )
    failed = {h["name"]: h["detail"] for h in result["hypotheses"] if not h["holds"]}
    assert "225°" in failed["no re-entrant corner"]
    assert "theta on" in failed["compatible initial data"] and "u1 on" in failed["compatible initial data"]
    assert "decay" in failed["the paper's model"]
    assert "asymptotic range" in failed["order in h"]
    assert all("still hold" in detail and detail in result.warnings for detail in failed.values())


def test_a_case_with_no_error_has_no_order(tmp_path):
    result = thermo_fd.converge(linear_case(initial={"theta": 300}), tmp_path)
    assert result["error_bound"]["value"] < 1e-10
    assert result["error_bound"]["order_h"] is None
