"""The error of each quantity, and the resolution that is chosen for a tolerance."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import erfc, erfcx
from support import (
    box,
    changed,
    column,
    fault,
    l2_errors,
    linear_amplitudes,
    linear_case,
    said,
    taylor_rates,
    unstructured_square,
)

import thermo_fd
from thermo_fd.report.digest import as_text


def pulse_response(times, D, length):
    """Of the unit column, by the closed form for a flux inlet and a flux concentration."""

    def step(t):
        t = np.maximum(t, 1e-9)
        behind, ahead = ((1 + sign * t) / np.sqrt(4 * D * t) for sign in (-1, 1))
        return (erfc(behind) + np.exp(-(behind**2)) * erfcx(ahead)) / 2

    return step(times) - step(times - length)


def chosen(case, tolerance=1e-3):
    """With no cells, step or scheme given."""
    mesh = {key: case.written["mesh"][key] for key in ("shape", "size")}
    return changed(case, mesh=mesh, time={"end": case.time.end}, accuracy={"tolerance": tolerance})


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
@pytest.mark.parametrize("dimension", [1, 2])
def test_the_error_is_a_little_above_the_true_one(dimension, scheme):
    result = thermo_fd.run(linear_case(dimension, time__scheme=scheme))
    exact = linear_amplitudes(dimension=dimension)[1] * (2 / np.pi) ** dimension
    found = result["quantity_errors"]["deposit"]
    assert 1 < found["value"] / abs(result["quantities"]["deposit"] - exact) < 4
    assert found["value"] == pytest.approx(found["space"] + found["time"]) and found["largest"] >= found["value"]


def test_every_command_gives_errors_unless_told_not_to():
    case = linear_case(uncertain={"A1": {"distribution": "uniform", "min": 0.7, "max": 0.9}}, uq={"error_bound": False})
    errors = [
        command(case)["quantity_errors"]["deposit"]["value"]
        for command in (thermo_fd.run, thermo_fd.converge, thermo_fd.uq)
    ]
    assert errors == pytest.approx([errors[0]] * 3, rel=1e-6)
    result = thermo_fd.sensitivity(case)
    exact = (linear_amplitudes(A=0.8 + 1e-6)[1] - linear_amplitudes()[1]) / 1e-6 * 2 / np.pi
    assert 1 < result["gradient_errors"]["deposit"]["A1"] / abs(result["gradient"]["deposit"]["A1"] - exact) < 4
    assert "quantity_errors" not in thermo_fd.run(changed(case, accuracy__check=False)).summary


def test_a_mesh_from_a_file_is_refined_to_find_its_error(tmp_path):
    result = thermo_fd.run(linear_case(2, time__scheme="bdf2", mesh=unstructured_square(tmp_path / "square.msh")))
    error = abs(result["quantities"]["deposit"] - linear_amplitudes(dimension=2)[1] * 4 / np.pi**2)
    assert 1 < result["quantity_errors"]["deposit"]["value"] / error < 3


def test_the_demo_shows_its_errors_and_rounds_to_them():
    case = thermo_fd.load_case(thermo_fd.example("coupled"))
    result = thermo_fd.run(case)
    value, error = result["quantities"]["monomers"], result["quantity_errors"]["monomers"]["value"]
    assert 0.011 < error / value < 0.033
    assert f"{value:.4f} ± {error:.4f}" in as_text(result) and f"{value:.6g}" not in as_text(result)
    sweep = thermo_fd.uq(without_bound(case))
    budget = sweep["error_budget"]["probe"]
    assert budget["data"] == pytest.approx(0.0018, rel=0.1) and 0.0012 <= budget["mesh"] < 0.0036
    assert as_text(sweep).startswith("Error budget") and next(iter(sweep.figures())) == "error_budget"


def without_bound(case):
    return changed({key: table for key, table in case.written.items() if key != "plan"}, uq={"error_bound": False})


def test_eulers_own_dispersion_is_named_and_a_tolerance_removes_it():
    rough = thermo_fd.run(fault("peclet"))
    assert said(rough, "effluent", "bdf2")
    assert rough["quantity_errors"]["effluent"]["largest"] > 0.737 - rough.arrays["series"].max()
    assert thermo_fd.run(chosen(fault("peclet"))).arrays["series"].max() == pytest.approx(0.737, abs=0.001)


def test_a_sharp_pulse_meets_its_tolerance_with_the_keys_that_are_given():
    result = thermo_fd.run(chosen(fault("peclet", model__D=0.0002)))
    exact = pulse_response(result.arrays["times"], 0.0002, 0.1)
    assert np.abs(result.arrays["series"][:, 0] - exact).max() < 1e-3 * exact.max()
    assert result["accuracy"]["met"] and "mesh.cells = [" in as_text(result)
    pasted = thermo_fd.load_case(fault("peclet", model__D=0.0002, accuracy__check=False), result["accuracy"]["set"])
    assert np.array_equal(thermo_fd.run(pasted).arrays["series"], result.arrays["series"])


def smoluchowski(rate, count=50):
    sizes = np.arange(1.0, count + 1)
    kernel = (
        rate * np.add.outer(sizes ** (1 / 3), sizes ** (1 / 3)) * np.add.outer(sizes ** (-1 / 3), sizes ** (-1 / 3))
    )
    merged = np.add.outer(range(count), range(count)) + 1

    def change(_, u):
        collisions = kernel * np.outer(u, u) * (merged < count)
        return np.bincount(merged.ravel(), collisions.ravel())[:count] / 2 - collisions.sum(axis=1)

    return solve_ivp(change, (0, 1), sizes == 1, "LSODA", rtol=1e-9, atol=1e-13).y[:, -1]


@pytest.mark.parametrize("rate", [25, 200])
def test_fast_aggregation_gives_a_stiff_solvers_sizes(rate):
    result, exact = thermo_fd.run(chosen(fault("fast_aggregation", aggregation__rate=rate))), smoluchowski(rate)
    assert np.abs(result.arrays["sizes"][0] - exact).sum() < 0.01 * exact.sum()
    assert result["steps"] < 5000


def test_fast_aggregation_with_long_steps_is_not_passed_as_right():
    assert said(thermo_fd.run(fault("fast_aggregation")), "time.step")


def test_fast_blocking_fills_its_capacity():
    result = thermo_fd.run(chosen(fault("fast_blocking", model__A=50)))
    assert result["accuracy"]["met"] and result["quantities"]["retained"] == pytest.approx(0.01, rel=1e-3)


def test_a_tolerance_out_of_reach_says_how_far_it_got():
    result = thermo_fd.run(changed(chosen(fault("peclet"), 1e-6), accuracy__max_work=1e6))
    assert not result["accuracy"]["met"] and said(result, "got down to", "max_work")


def test_a_simulation_a_fit_and_a_sweep_take_a_tolerance():
    exact = linear_amplitudes()[1] * 2 / np.pi
    assert thermo_fd.Simulation(chosen(linear_case(), 1e-4)).solve().quantities["deposit"] == pytest.approx(
        exact, rel=1e-4
    )
    fit = thermo_fd.estimate(chosen(column()))
    assert fit["accuracy"]["met"]
    assert all(abs(found["refinement_shift"]) < 0.1 * found["std"] for found in fit["estimates"].values())
    wide = {"D1": {"distribution": "loguniform", "min": 0.1, "max": 1}}
    sweep = thermo_fd.uq(changed(chosen(column(), 0.01), uncertain=wide, uq__error_bound=False))
    assert sweep["accuracy"]["error_afterwards"] <= 0.01


def spill_error(case):
    solution = thermo_fd.Simulation(case).solve()
    x, variance = np.linspace(0, 10, 4001), 0.04**2 / 2 + 2 * 0.5
    exact = np.exp(-((x - 5) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    return np.trapezoid((np.interp(x, solution.points[:, 0], solution.u[0]) - exact) ** 2, x) ** 0.5


def test_a_plan_meets_its_tolerance_when_it_is_run():
    plan = thermo_fd.uq(fault("plan_peak", uq__samples=6))["plan"]
    assert spill_error(thermo_fd.load_case(fault("plan_peak"), plan["set"])) < 0.005


def test_a_plan_says_which_time_it_means_and_can_aim_at_the_worst():
    small = {"uq__samples": 6, "plan__tolerance": 0.01, "time__scheme": "bdf2"}
    assert 'plan.time = "worst"' in thermo_fd.uq(fault("plan_midrun", **small))["plan"]["advice"]
    plan = thermo_fd.uq(fault("plan_midrun", plan__time="worst", **small))["plan"]
    planned, times = thermo_fd.load_case(fault("plan_midrun", **small), plan["set"]), [0.25, 0.3, 0.35, 0.4, 0.6, 1]
    fine = thermo_fd.Simulation(fault("plan_midrun", mesh__cells=[1600], time__step=0.0005, time__scheme="bdf2"))
    for ours, true in zip(thermo_fd.Simulation(planned).solve(time=times), fine.solve(time=times), strict=True):
        x = true.points[:, 0]
        assert np.trapezoid((np.interp(x, ours.points[:, 0], ours.u[0]) - true.u[0]) ** 2, x) ** 0.5 < 0.01


def oblique_flow(cells, D, **overrides):
    walls = {
        "left": {"u": {"value": 1}},
        "bottom": {"u": {"value": 1}},
        "right": {"u": "outflow"},
        "top": {"u": "outflow"},
    }
    tables = {"mesh": box(cells, cells), "time": {"end": 0.5, "step": 0.005, "scheme": "bdf2"}, "boundary": walls}
    return changed(tables, model={"species": 1, "D": D, "velocity": [0.8, 0.6], "A": 0.0}, **overrides)


def test_upwinding_cuts_the_overshoot_of_a_front_and_keeps_mass_and_gradients():
    walls = {"boundary__right__u": {"value": 0}, "accuracy__check": False, "time__end": 2, "time__step": 0.02}
    case = oblique_flow(20, 1 / 20 / 20, **walls)
    plain, steadied = (thermo_fd.run(changed(case, model__stabilisation=kind)) for kind in ("none", "supg"))
    assert steadied.arrays["u"].max() - 1 < (plain.arrays["u"].max() - 1) / 3
    assert steadied["mass_balance"]["closure"] < 1e-8
    simulation = thermo_fd.Simulation(changed(case, model__stabilisation="supg", model__A=0.3, time__end=0.4))
    assert taylor_rates(simulation.reduced_functional("deposited", ["D1", "A1"]), size=0.5)[0] >= 1.9


def test_upwinding_keeps_the_order_of_a_smooth_solution():
    exact, errors = "sin(3 * (x - 0.8*t)) * exp(-9e-5 * t) * exp(-t) + exp(-t)", []
    for cells in (12, 24):
        walls = {side: {"u": {"value": exact}} for side in ("left", "right", "top", "bottom")}
        case = oblique_flow(
            cells, 1e-5, boundary=walls, initial={"u": exact}, model__stabilisation="supg", model__decay=1
        )
        at_end = [lambda x, y: (np.sin(3 * (x - 0.4)) * np.exp(-4.5e-5) + 1) * np.exp(-0.5)]
        errors.append(l2_errors(case.mesh, thermo_fd.Simulation(case).solve().u, at_end)[0])
    assert np.log2(errors[0] / errors[1]) >= 1.5


def test_a_few_fine_samples_correct_a_coarse_expansion():
    wide = {name: {"distribution": "lognormal", "median": m, "sigma": 0.5} for name, m in (("A1", 0.8), ("D1", 0.1))}
    case = linear_case(2, 24, 0.01, uncertain=wide, uq={"error_bound": False, "samples": 48})
    fine, both = (thermo_fd.uq(changed(case, uq__two_level=flag)) for flag in (False, True))
    assert both["two_level"]["fine_samples"] <= 14
    for moment in ("mean", "std"):
        assert both["statistics"]["deposit"][moment] == pytest.approx(fine["statistics"]["deposit"][moment], rel=0.01)


def test_a_quantity_that_is_undefined_at_the_start_still_has_an_error(tmp_path):
    quantities = {"removal": {"value": "log(u1)", "at": [10]}, "ratio": {"value": "u1 / v1", "at": [5]}}
    result = thermo_fd.run(column(quantities=quantities), tmp_path)
    assert said(result, "quantities.removal is undefined") and said(result, "quantities.ratio is undefined")
    assert 0 < result["quantity_errors"]["removal"]["value"] < 1e-3


@pytest.mark.parametrize("cells", [3072, 6144])
def test_a_jump_that_the_coarser_mesh_misplaces_alike_is_in_the_error(cells):
    result = thermo_fd.run(fault("thin_spill", mesh__cells=[cells]))
    assert 1 <= result["quantity_errors"]["mobile"]["value"] / abs(result["quantities"]["mobile"] - 1) < 1.5
    averaged = thermo_fd.run(fault("thin_spill", mesh__cells=[cells], mesh__jumps="averaged"))
    assert averaged["quantities"]["mobile"] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("dimension", "initial", "mass"),
    [
        (1, "step(a - x)", 0.3137),
        (1, "layers(x)", 0.3 + 2 * 0.417),
        (2, "step(a^2 - (x - 0.5)^2 - (y - 0.5)^2)", np.pi * 0.3137**2),
    ],
)
def test_a_tolerance_is_met_where_the_data_jump(dimension, initial, mass):
    walls = {side: {"u": "no-flux"} for side in ("left", "right", "bottom", "top")[: 2 * dimension]}
    curves = {"layers": {"points": [[0, 1], [0.3, 0], [0.583, 2]], "interpolation": "step"}}
    case = linear_case(
        dimension, parameters={"a": 0.3137}, curves=curves, initial={"u": initial}, boundary=walls, model__A=0
    )
    result = thermo_fd.sensitivity(
        chosen(changed(case, quantities={"mass": {"integral": "u1"}}, time__end=0.01), 0.003)
    )
    assert result["accuracy"]["set"]["mesh.jumps"] == "averaged"
    assert result["quantities"]["mass"] == pytest.approx(mass, rel=0.003)
    if initial == "step(a - x)":
        assert result["gradient"]["mass"]["a"] == pytest.approx(1) and not said(result, "misses the jump")
