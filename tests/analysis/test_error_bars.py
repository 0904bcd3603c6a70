"""Error bars where the theory's order fails, and of quantities that are infinite, undefined or zero."""

import numpy as np
import pytest
from scipy.spatial import Delaunay
from support import fault, said, write_gmsh

import thermo_fd
from thermo_fd.analysis.accuracy import parts
from thermo_fd.analysis.accuracy.richardson import SAFETY, estimate

CHECKERBOARD, PORT = np.sqrt(10), 0.382921


def stated_over_true(result, name, exact):
    return result["quantity_errors"][name]["value"] / abs(result["quantities"][name] - exact)


def without_tolerance(name, **overrides):
    return fault(name, accuracy={}, **overrides)


@pytest.mark.parametrize("order", [0.3, 0.8, 1, 4 / 3, 2])
@pytest.mark.parametrize("own", [0, 1, 2])
def test_any_of_three_runs_gets_its_error_from_the_order_that_they_show(order, own):
    runs = [5 + np.linspace(1, 2, 30) * h**order for h in (0.01, 0.02, 0.04)]
    assert estimate(runs[own], runs, [2, 2], 2, 1) == pytest.approx(SAFETY * (runs[own] - 5))


def test_a_slow_error_is_not_hidden_by_a_larger_one_at_other_times():
    early = np.arange(100) < 50
    runs = [np.where(early, 1e3 * h**2, h**0.5 / 100) for h in (0.01, 0.02, 0.04)]
    assert estimate(runs[0], runs, [2, 2], 2, 1) == pytest.approx(SAFETY * runs[0])


def test_gaps_that_pass_through_zero_do_not_pass_for_a_low_order():
    t = np.linspace(0, 6, 120)
    runs = [h**2 * np.sin(t - 4 * h) for h in (0.01, 0.02, 0.04)]
    assert estimate(runs[0], runs, [2, 2], 2, 1).max() < 1.2 * SAFETY * runs[0].max()


@pytest.mark.parametrize(("contrast", "cells"), [(10, 16), (10, 18), (10, 20), (10, 64), (100, 32)])
def test_a_checkerboards_error_is_covered_whether_or_not_its_twins_have_faces_on_the_jumps(contrast, cells):
    D = f"1 + {contrast - 1} * abs(step(x - 0.5) - step(y - 0.5))"
    result = thermo_fd.run(without_tolerance("checkerboard", mesh__cells=[cells, cells], time__step=0.1, model__D=D))
    assert 1 < stated_over_true(result, "flux", np.sqrt(contrast)) < 2


@pytest.mark.parametrize("refine", [0, 1, 2])
@pytest.mark.parametrize("cheap", [2e7, 1e5])
def test_a_ports_error_is_covered_with_two_meshes_or_three(refine, cheap, monkeypatch):
    monkeypatch.setattr(parts, "_CHEAP", cheap)  # the lower one allows one refinement of the file's mesh, and no more
    result = thermo_fd.run(without_tolerance("port", mesh__refine=refine, time__step=2))
    assert 1 < stated_over_true(result, "flux", PORT) < 2


def test_a_mesh_with_no_twin_says_that_it_is_not_checked(monkeypatch):
    monkeypatch.setattr(parts, "_CHEAP", 0)
    result = thermo_fd.run(without_tolerance("port", time__step=2))
    assert result["quantity_errors"]["flux"]["space"] is None and said(result, "not checked", "mesh.refine = 1")


@pytest.mark.parametrize("refine", [0, 1, 2])
def test_the_error_beside_a_reentrant_corner_is_covered(refine, tmp_path):
    points = np.stack(np.meshgrid(*[np.linspace(-1, 1, 9)] * 2), axis=-1).reshape(-1, 2)
    points = points[points.max(axis=1) >= 0]
    triangles = Delaunay(points).simplices
    triangles = triangles[points[triangles].mean(axis=1).max(axis=1) > 0]
    edges, counts = np.unique(np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0, return_counts=True)
    tables = {
        "mesh": write_gmsh(tmp_path / "L.msh", points, triangles, {"wall": edges[counts == 1]}) | {"refine": refine},
        "time": {"end": 10, "step": 0.5},
        "model": {"species": 1, "D": 1},
        "boundary": {"wall": {"u": {"value": "(x^2 + y^2)^(1/3) * cos(2/3 * atan2(y - x, y + x))"}}},
        "quantities": {"probe": {"value": "u1", "at": [0.5, 0.5]}},
    }
    assert 1 < stated_over_true(thermo_fd.run(tables), "probe", 0.5 ** (1 / 3)) < 2


@pytest.mark.parametrize("tolerance", [0.01, 0.003])
def test_the_errors_of_a_retardation_that_uses_its_own_field_are_covered(tolerance):
    result = thermo_fd.run(fault("isotherm_bar", accuracy__tolerance=tolerance))
    assert result["accuracy"]["met"]
    assert 1 < stated_over_true(result, "recovered", 8) < 4 and 1 < stated_over_true(result, "effluent", 0.63325) < 4
