"""Data that every nested grid misses alike, values between vertices and steps, and the scales of errors."""

import json
import math

import numpy as np
import pytest
from support import changed, cli, fault, linear_case, said

import thermo_fd
from thermo_fd.analysis.accuracy import cost


def ratio(result, name, exact):
    """The stated error over the true one."""
    return result["quantity_errors"][name]["value"] / max(abs(result["quantities"][name] - exact), 1e-300)


def as_written(name, **overrides):
    """Without its tolerance."""
    return fault(f"runs/{name}", accuracy={}, **overrides)


SLUG = -0.1 * (10 + math.sqrt(math.pi))
MISSED = {
    "thin_barrier_in_a_layered_medium": ("q", 1 / 20.748, {"mesh__cells": [40]}),
    "jump_in_a_later_axis_only": ("q", 1 / 42.58, {}),
    "steep_curve_misplaced_by_every_twin": ("q", 0.04006091, {"mesh__cells": [48]}),
    "short_slug_in_a_well": ("m", SLUG, {}),
    "narrow_feature_between_size_classes": ("mass", 7.4459e9, {}),
}


@pytest.mark.parametrize("name", MISSED)
def test_a_datum_that_every_nested_grid_misses_is_in_the_error_bar(name):
    quantity, exact, keys = MISSED[name]
    assert 1 < ratio(thermo_fd.run(as_written(name, **keys)), quantity, exact) < 4


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("thin_barrier_in_a_layered_medium", 0.05),
        ("steep_curve_misplaced_by_every_twin", 1e-3),
        ("short_slug_in_a_well", 0.01),
    ],
)
def test_a_tolerance_refines_until_it_sees_the_datum(name, tolerance):
    (quantity, exact, _), result = MISSED[name], thermo_fd.run(fault(f"runs/{name}", accuracy__tolerance=tolerance))
    assert result["accuracy"]["met"] and result["quantities"][quantity] == pytest.approx(exact, rel=tolerance)


def test_a_tolerance_that_cannot_afford_to_see_the_datum_is_not_met():
    result = thermo_fd.run(fault("runs/thin_barrier_in_a_layered_medium", accuracy__max_work=2e4))
    assert not result["accuracy"]["met"] and said(result, "flow.conductivity", "resistance")


@pytest.mark.parametrize("start", [0.3, 0.3004, 0.3246])
def test_a_barrier_beside_a_line_of_vertices_is_covered_in_two_dimensions(start):
    layer = f"1 - 0.9999 * pulse(y, {start}, {start + 2e-4})"
    assert ratio(thermo_fd.run(as_written("jump_in_a_later_axis_only", flow__conductivity=layer)), "q", 1 / 2.9998) > 1


@pytest.mark.parametrize(
    ("overrides", "mass"),
    [
        ({"source__u": "exp(-((x - 0.513)^2 + (y - 0.227)^2) / 1e-6) / (pi * 1e-6)"}, 1),
        ({"source__u": "exp(-((x - 0.513)^2 + (t - 0.427)^2) / 1e-5) / (pi * 1e-5)"}, 1),
        ({"source__u": "pulse(x + y, 0.81, 0.812) * (1 + 0 * u) / 0.002"}, 0.811),
        ({"source__u": "1 + cos(40 * pi * t)"}, 1),
        ({"source__u": "pulse(x, 0.513, 0.514) * exp(-((t - 0.427) / 0.001)^2) * 1e6"}, math.sqrt(math.pi)),
    ],
)
def test_narrow_sources_of_any_shape_are_covered(overrides, mass):
    case = {
        "mesh": {"shape": "rectangle", "size": [1, 1], "cells": [16, 16]},
        "time": {"end": 1, "step": 0.05},
        "model": {"species": 1, "D": 0.1},
        "boundary": {side: {"u": "no-flux"} for side in ("left", "right", "top", "bottom")},
        "quantities": {"mass": {"integral": "u1"}},
    }
    assert 1 < ratio(thermo_fd.run(changed(case, **overrides)), "mass", mass) < 10


def test_a_log_whose_cycle_is_in_phase_with_the_steps_is_covered():
    hours = np.arange(0, 200.01, 0.25)
    log = np.column_stack([hours, 1 + 0.002 * hours + 0.02 * (1 - np.cos(2 * np.pi * hours))]).tolist()
    case = as_written(
        "short_slug_in_a_well", curves={"feed": {"points": log}}, time={"end": 200, "step": 1, "scheme": "bdf2"}
    )
    assert 1 < ratio(thermo_fd.run(changed(case, wells__w__u="feed(t)")), "m", -24.4) < 2


def test_a_narrow_heater_on_a_wall_is_covered_on_one_rank_and_on_two(tmp_path):
    path = tmp_path / "case.toml"
    path.write_text(
        """
        mesh = { shape = "rectangle", size = [1, 1], cells = [16, 16] }
        time = { end = 1, step = 0.1 }
        model = { species = 1, D = 1, K = "1 - 0.9 * pulse(x, 0.41, 0.42)" }
        boundary.left.theta.flux = "100 * pulse(y, 0.51, 0.52)"
        quantities = { heat = { integral = "theta" }, probe = { value = "theta", at = [0.77, 0.21] } }
        """
    )
    for ranks in (1, 2):
        cli("run", path, "--out", tmp_path / str(ranks), ranks=ranks)
    one, two = (json.loads((tmp_path / name / "summary.json").read_text()) for name in "12")
    assert 1 < ratio(one, "heat", 1) < 2
    for name, error in one["quantity_errors"].items():
        assert two["quantity_errors"][name]["value"] == pytest.approx(error["value"], rel=1e-4)


def test_the_derivative_by_the_place_of_a_layer_is_covered_and_its_cause_is_named():
    result = thermo_fd.sensitivity(fault("runs/gradient_by_the_place_of_a_layer"))
    assert 1 < result["gradient_errors"]["q"]["a"] / abs(result["gradient"]["q"]["a"] - 9 / 5.5**2) < 2
    assert said(result, "a moves a jump of flow.conductivity")


def test_a_probe_between_vertices_is_covered_but_not_far_too_widely():
    assert 1 < ratio(thermo_fd.run(fault("runs/probe_between_vertices")), "h", -np.log(100 / 14.26) / (2 * np.pi)) < 2.5
    keys = {"time.end": 0.05, "time.step": 0.0125, "mollifier.radius": 0.25, "mesh.cells": [12, 12]}
    result = thermo_fd.run(thermo_fd.load_case(thermo_fd.example("coupled"), keys))
    true = 1 + math.cos(0.3 * math.pi) * math.cos(0.4 * math.pi) - result.arrays["series"][0][2]
    assert 1 < result["quantity_errors"]["probe"]["largest"] / true < 2 and not said(result, "probe")


@pytest.mark.parametrize("time", [0.401, 0.41, 0.425, 0.44, 0.46, 0.499])
def test_a_value_between_steps_is_covered(time):
    wall = {"value": "theta", "at": [0], "time": time}
    case = linear_case(boundary__left__theta={"value": "t^2"}, time={"end": 1, "step": 0.05, "scheme": "bdf2"})
    assert ratio(thermo_fd.run(changed(case, quantities={"wall": wall})), "wall", time**2) == pytest.approx(1.6)


def test_a_sharp_peak_behind_a_broad_one_is_found():
    result = thermo_fd.run(fault("runs/sharp_peak_behind_a_broad_one"))
    assert result["accuracy"]["met"] and ratio(result, "p", 1.93343) > 1
    assert result["quantities"]["p"] == pytest.approx(1.93343, rel=0.01)


def test_a_drawdown_does_not_depend_on_the_datum():
    low, high = (thermo_fd.run(fault("runs/head_above_sea_level", parameters__datum=datum)) for datum in (0, 350))
    assert low["accuracy"]["set"] == high["accuracy"]["set"] and high["accuracy"]["met"]
    assert 350 - high["quantities"]["h"] == pytest.approx(2.711, rel=0.01)


def test_an_error_with_an_unchecked_part_is_unknown(monkeypatch):
    monkeypatch.setattr(cost, "_CHEAP", 0)
    error = thermo_fd.run(fault("port", accuracy={}, time__step=2))["quantity_errors"]["flux"]
    assert error["time"] > 0 and error["space"] is error["value"] is error["largest"] is None


def test_a_tolerance_counts_the_cut_at_the_largest_size():
    case = fault("runs/tolerance_met_though_the_cut_is_larger", accuracy__tolerance=5e-3, sizes__largest=800)
    result = thermo_fd.run(case)
    assert not result["accuracy"]["met"] and said(result, "not known to be met", "sizes.largest = 800")
    result = thermo_fd.run(changed(case, sizes__largest=1300))
    assert result["accuracy"]["met"] and abs(result["quantities"]["z"] / 301.4975 - 1) < result["accuracy"]["error"]


def test_stirred_layers_name_buoyancy_and_dispersion():
    case = fault("runs/resting_layers", accuracy={"check": False}, time__end=300)
    assert said(thermo_fd.run(case), "flow.buoyancy", "dispersion")
    lock = changed(case, solutes__salt__initial="17.5 * erfc((x - 500) / 100)", time__end=20)
    assert not said(thermo_fd.run(lock), "flow.buoyancy")
    assert not said(thermo_fd.run(changed(case, medium__dispersivity=0)), "flow.buoyancy")


@pytest.mark.parametrize("conductivity", ["rock(x)", "(x - 0.6075)^2 + 1e-7"])
def test_a_seam_that_is_a_small_part_of_its_range_is_covered(conductivity):
    points = [[0, 1000], [0.2, 1000], [0.3, 1], [0.606, 1], [0.6065, 1e-3], [0.6085, 1e-3], [0.609, 1], [1, 1]]
    keys = {"curves": {"rock": {"points": points}}, "flow__conductivity": conductivity, "mesh__cells": [240]}
    x = (np.arange(10**6) + 0.5) / 10**6
    exact = 1 / np.mean(
        1 / (np.interp(x, *np.transpose(points)) if "rock" in conductivity else (x - 0.6075) ** 2 + 1e-7)
    )
    assert 1 < ratio(thermo_fd.run(as_written("thin_barrier_in_a_layered_medium", **keys)), "q", exact) < 2


def test_a_derivative_is_covered_where_its_gap_passes_through_zero():
    """The value is from Talbot's inversion of Danckwerts's solution."""
    case = {
        "mesh": {"shape": "interval", "size": [1], "cells": [40]},
        "time": {"end": 2, "step": 0.05, "scheme": "bdf2"},
        "parameters": {"w": 1.0},
        "model": {"species": 1, "D": 0.05, "velocity": ["w"], "decay": 1},
        "boundary": {"left": {"u": {"inflow": "pulse(t, 0, 1)"}}, "right": {"u": "outflow"}},
        "quantities": {"c": {"concentration": "u1", "through": "right", "time": 1.5}},
        "sensitivity": {"parameters": ["w"]},
    }
    result = thermo_fd.sensitivity(case)
    assert abs(result["gradient"]["c"]["w"] - 0.37010) < result["gradient_errors"]["c"]["w"]


def test_the_plan_of_a_vessel_can_be_applied():
    case = {"mesh": {"shape": "vessel"}, "time": {"end": 0.2, "step": 0.02}, "initial": {"u": 1}}
    case |= {"model": {"species": 1, "A": 1.0, "B": 0.2}, "plan": {"tolerance": 1e-4}}
    keys = thermo_fd.uq(case | {"uncertain": {"A1": {"distribution": "uniform", "min": 0.5, "max": 1.5}}})["plan"][
        "set"
    ]
    assert thermo_fd.load_case(case, keys).time.step < 0.02


SIZES = np.arange(1, 21)
SIZED = {
    "mesh": {"shape": "interval", "size": [1], "cells": [40]},
    "time": {"end": 1, "step": 0.05, "scheme": "bdf2"},
    "sizes": {"largest": 20},
    "model": {"D": 0.01},
    "boundary": {"left": {"u": "no-flux"}, "right": {"u": "no-flux"}},
    "quantities": {"number": {"integral": "sum(u)"}},
}


@pytest.mark.parametrize(
    ("overrides", "each_size"),
    [
        ({"source__u": "exp(-i / 2) * pulse(t, 0, 0.02 * i + 0.1)"}, np.exp(-SIZES / 2) * (0.02 * SIZES + 0.1)),
        ({"initial__u": "exp(-i / 2 - ((x - 0.51) / 0.005)^2)"}, np.exp(-SIZES / 2) * 0.005 * np.sqrt(np.pi)),
        (
            {"initial__u": "exp(-i / 4) * exp(-((x - 0.5125) * i^2 / 0.1)^2) * i^3"},
            np.exp(-SIZES / 4) * SIZES * 0.1 * np.sqrt(np.pi),
        ),
    ],
)
def test_data_whose_edges_move_with_the_size_are_covered(overrides, each_size):
    assert 1 < ratio(thermo_fd.run(changed(SIZED, **overrides)), "number", each_size.sum()) < 20


def test_a_short_event_inside_a_function_of_a_field_is_covered():
    decay = "100 * exp(1 - 1 / theta - ((t - 0.52) / 0.002)^2)"
    case = changed(SIZED, model__decay=decay, initial={"theta": 1, "u": "step(1.5 - i)"})
    assert 1 < ratio(thermo_fd.run(case), "number", np.exp(-0.2 * np.sqrt(np.pi))) < 2


def test_a_source_that_is_wholly_lost_is_warned_of():
    source = "step(1.5 - i) * pulse(x, 0.51, 0.52) * exp(-((t - 0.52) / 0.002)^2)"
    assert said(thermo_fd.run(changed(SIZED, source__u=source)), "number is zero at all times, but it may reach")
