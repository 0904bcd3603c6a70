"""Error bars where the theory's order fails, and of quantities that are infinite, undefined or zero."""

import numpy as np
import pytest
from scipy import special
from scipy.spatial import Delaunay
from support import box, changed, fault, said, write_gmsh

import thermo_fd
from thermo_fd.analysis.accuracy import cost
from thermo_fd.analysis.accuracy.richardson import SAFETY, estimate
from thermo_fd.doubts import Kind

CHECKERBOARD, PORT = np.sqrt(10), 0.382921


def stated_over_true(result, name, exact):
    return result["quantity_errors"][name]["value"] / abs(result["quantities"][name] - exact)


def about_accuracy(result):
    return [doubt for doubt in result.doubts if doubt.kind == Kind.ACCURACY]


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


@pytest.mark.parametrize(("name", "exact", "tolerance"), [("checkerboard", CHECKERBOARD, 0.1), ("port", PORT, 0.03)])
def test_a_tolerance_is_met_at_a_singular_point(name, exact, tolerance):
    result = thermo_fd.run(fault(name, accuracy__tolerance=tolerance))
    assert result["accuracy"]["met"] and result["quantities"]["flux"] == pytest.approx(exact, rel=tolerance)
    assert 1 < stated_over_true(result, "flux", exact) < 2


@pytest.mark.parametrize(("name", "exact"), [("checkerboard", CHECKERBOARD), ("port", PORT)])
def test_a_tolerance_that_a_singular_point_puts_out_of_reach_is_not_called_met(name, exact):
    result = thermo_fd.run(fault(name, accuracy__max_work=1e6))
    assert result["quantities"]["flux"] != pytest.approx(exact, rel=result["accuracy"]["tolerance"])
    assert not result["accuracy"]["met"] and said(result, "got down to", "max_work")


@pytest.mark.parametrize("refine", [0, 1, 2])
@pytest.mark.parametrize("cheap", [2e7, 1e5])
def test_a_ports_error_is_covered_with_two_meshes_or_three(refine, cheap, monkeypatch):
    monkeypatch.setattr(cost, "_CHEAP", cheap)  # the lower one allows one refinement of the file's mesh, and no more
    result = thermo_fd.run(without_tolerance("port", mesh__refine=refine, time__step=2))
    assert 1 < stated_over_true(result, "flux", PORT) < 2


def test_a_mesh_with_no_twin_says_that_it_is_not_checked(monkeypatch):
    monkeypatch.setattr(cost, "_CHEAP", 0)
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


@pytest.mark.parametrize(("start", "stop", "D"), [(0.2531, 2, 0.1), (0.5012, 2, 20), (0.2531, 0.7467, 5)])
def test_a_jump_that_every_twin_takes_to_the_same_face_is_covered(start, stop, D):
    layer = {"model__D": f"1 + ({D} - 1) * pulse(x, {start}, {stop})", "boundary__right__u": {"value": 0}}
    result = thermo_fd.run(fault("uptake_flux", mesh=box(64), time={"end": 60, "step": 2}, **layer))
    width = min(stop, 1) - start
    assert stated_over_true(result, "j", -1 / (1 - width + width / D)) > 1


@pytest.mark.parametrize("tolerance", [0.01, 0.003])
def test_the_errors_of_a_retardation_that_uses_its_own_field_are_covered(tolerance):
    result = thermo_fd.run(fault("isotherm_bar", accuracy__tolerance=tolerance))
    assert result["accuracy"]["met"]
    assert 1 < stated_over_true(result, "recovered", 8) < 4 and 1 < stated_over_true(result, "effluent", 0.63325) < 4


def test_a_quantity_that_is_zero_on_every_twin_is_not_vouched_for():
    result = thermo_fd.run(fault("freundlich", mesh__cells=[1500], time__step=0.01, accuracy__max_work=1e7))
    assert result["quantities"] == {"effluent": 0, "recovered": 0}
    assert not result["accuracy"]["met"] and said(result, "not known to be met", "zero at all times")
    assert all(error["value"] is None for error in result["quantity_errors"].values())


def test_a_quantity_that_must_be_zero_is_no_alarm():
    zeros = {
        "deposit": {"integral": "v1"},
        "deposit_here": {"value": "v1", "at": [0.5]},
        "leak": {"flux": "u1", "through": "right"},
    }
    result = thermo_fd.run(fault("uptake_flux", quantities=zeros, accuracy__tolerance=0.01))
    assert result["accuracy"]["met"] and not result.warnings
    assert all(error["value"] == 0 for error in result["quantity_errors"].values())


def test_a_flux_that_is_infinite_at_the_start_is_no_alarm():
    result = thermo_fd.run(fault("uptake_flux"))
    assert not result.warnings and result["quantities"]["j"] == pytest.approx(-1.244566, abs=3e-6)
    error = result["quantity_errors"]["j"]
    assert error["largest"] < 1e-3 and error["greatest"] < 3 and 0 < error["since"] < 0.05
    result = thermo_fd.run(fault("uptake_flux", mesh=box(8), time={"end": 0.2}, accuracy__tolerance=1e-3))
    assert result["accuracy"]["met"] and not result.warnings and result["accuracy"]["set"]["mesh.cells"][0] < 100
    assert result["quantities"]["j"] == pytest.approx(-1.244566, rel=2e-3)


@pytest.mark.parametrize(
    "overrides",
    [
        {"boundary__left__u": {"value": "pulse(t, 0.05, 0.12)"}},
        {"boundary__left__u": {"value": 0}, "initial__u": "1 + x"},
        {"time__end": 20, "time__step": 0.01},
        {"model__K": 2, "boundary__left__theta": {"value": 3}, "quantities__j": {"flux": "theta", "through": "left"}},
    ],
)
def test_nor_are_its_relatives(overrides):
    assert not about_accuracy(thermo_fd.run(fault("uptake_flux", **overrides)))


def test_such_a_flux_is_still_judged_at_its_own_time_and_once_it_has_fallen():
    early = thermo_fd.run(fault("uptake_flux", quantities__j__time=0.001))
    assert stated_over_true(early, "j", -1 / np.sqrt(np.pi * 0.001)) > 1 and about_accuracy(early)
    shaken = {"value": "1 + sin(1500 * t) * exp(-((t - 0.12) / 0.01)^2)"}
    later = thermo_fd.run(fault("uptake_flux", boundary__left__u=shaken))
    assert about_accuracy(later) and later["quantity_errors"]["j"]["worst_time"] == pytest.approx(0.12, abs=0.02)


def test_a_flux_that_is_finite_at_the_start_is_judged_from_there():
    fitting = {"initial__u": "sin(7.5 * pi * x)", "boundary__left__u": {"value": 0}}
    result = thermo_fd.run(fault("uptake_flux", **fitting))
    assert about_accuracy(result) and result["quantity_errors"]["j"]["worst_time"] < 0.005


@pytest.mark.parametrize("formula", ["-log10(u1)", "-log10(max(u1, 1e-30))", "log(1 / u1) / log(10)"])
def test_logs_of_removal_are_judged_once_the_front_has_arrived(formula):
    result = thermo_fd.run(fault("virus_logs", quantities__log_removal__value=formula))
    assert result["accuracy"]["met"] and not about_accuracy(result) and result["steps"] < 900
    assert result["quantities"]["log_removal"] == pytest.approx(7.7265, abs=0.002)
    assert stated_over_true(result, "log_removal", 7.7265) > 1


def test_logs_that_are_asked_for_ahead_of_the_front_are_judged_there():
    case = without_tolerance("virus_logs", mesh__cells=[288], time__step=0.008, time__scheme="bdf2")
    assert not about_accuracy(thermo_fd.run(case))
    assert said(thermo_fd.run(changed(case, quantities__log_removal__time=0.3)), "log_removal", "error")


def test_a_value_that_is_undefined_at_its_own_time_is_not_met():
    result = thermo_fd.run(fault("virus_logs", quantities={"root": {"value": "sqrt(u1 - 2)", "at": [5]}}))
    assert not result["accuracy"]["met"] and said(result, "not known to be met", "undefined at its own time")
    assert result["quantity_errors"]["root"]["value"] is None


def test_runs_that_agree_by_chance_on_a_threshold_give_it_no_bar_of_zero():
    tables = {"mesh": box(64), "time": {"end": 0.01, "step": 1e-4, "scheme": "bdf2"}, "model": {"species": 1, "D": 1}}
    tables |= {"boundary": {"left": {"u": {"value": 1}}}, "quantities": {"over": {"integral": "step(u1 - 0.5)"}}}
    assert 1 < stated_over_true(thermo_fd.run(tables), "over", 0.2 * special.erfcinv(0.5)) < 6
