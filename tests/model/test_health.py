"""Runs that are unstable or that miss their data say so, in every command, with a remedy that works."""

import re
import tomllib

import numpy as np
import pytest
from support import box, changed, column, fault, linear_case, said, write_table

import thermo_fd
from thermo_fd import ComputationError, InputError, ResultWarning


def remedied(case, warning):
    key, value = re.search(r"(time\.step|mesh\.cells) = ([\d.e+-]*\d|\[.*?\])", warning).groups()
    return thermo_fd.load_case(case, {key: tomllib.loads(f"value = {value}")["value"]})


def test_fast_blocking_names_the_step_in_every_command(tmp_path):
    case = fault("fast_blocking", sensitivity={"parameters": ["capacity1"]}, time__end=1)
    data = {"file": write_table(tmp_path / "synthetic.csv", t=[0.5, 0.8, 1], c=[0, 0.1, 0.5]), "value": "u1", "at": [1]}
    fit = changed(
        case, observations=[data | {"time": "t", "measured": "c"}], estimate={"refine": False, "max_evaluations": 2}
    )
    for result in (
        thermo_fd.run(case),
        thermo_fd.converge(case),
        thermo_fd.estimate(changed(fit, estimate__parameters__D1={"min": 0.005})),
    ):
        assert said(result, "unstable", "model.capacity", "time.step")
    with pytest.warns(ResultWarning, match="unstable"):
        thermo_fd.Simulation(case).solve()
    with pytest.raises(ComputationError, match="samples failed.*time.step"):
        thermo_fd.uq(
            changed(case, uncertain={"A1": {"distribution": "uniform", "min": 4, "max": 6}}, uq={"error_bound": False})
        )
    case = changed(case, time__end=2)
    (warning,) = said(thermo_fd.sensitivity(case), "unstable")
    mended = thermo_fd.sensitivity(remedied(case, warning))
    assert not said(mended, "unstable")
    assert [mended["quantities"]["retained"], mended["gradient"]["retained"]["capacity1"]] == pytest.approx(
        [0.01, 1], rel=1e-3
    )


def test_an_unstable_law_of_the_users_own_is_noticed():
    case = column(
        model__A="30 * (1 - v1 / 0.2)", model__B=0, boundary__left__u={"inflow": 0.5}, estimate={}, time__end=1
    )
    assert said(thermo_fd.run(case), "swings", "time.step")
    assert not said(thermo_fd.run(changed(case, time__step=0.002)), "swings")


@pytest.mark.parametrize(("name", "key", "mass"), [("thin_spill", "initial.u", 1), ("missed_pulse", "source.u", None)])
def test_data_that_fall_between_vertices_or_steps_are_named(name, key, mass):
    case = fault(name)
    result = thermo_fd.converge(case)
    assert said(result, "misses", key, "bound may be far too small")
    assert "Do not rely" in result["caveat"]
    (warning,) = said(thermo_fd.check(case), key)
    mended = thermo_fd.run(remedied(case, warning))
    assert not said(mended, "misses")
    entry, expected = ("initial", mass) if mass else ("source", 2 / np.pi)
    assert mended["mass_balance"][entry] == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    ("dimension", "overrides", "key"),
    [
        (2, {"initial__u": "exp(-((x - 0.53)^2 + (y - 0.22)^2) / 1e-5)"}, "initial.u"),
        (1, {"initial__theta": "300 + 5 * pulse(x, 0.51, 0.52)"}, "initial.theta"),
        (1, {"model__A": "50 * exp(-((x - 0.34) / 0.002)^2)"}, "model.A"),
        (1, {"boundary__left__u": {"value": "sin(100 * pi * t)^2"}}, "boundary.left.u"),
        (2, {"boundary__left__theta": {"flux": "pulse(y, 0.51, 0.53)"}}, "boundary.left.theta"),
        (1, {"curves__feed__points": [[0.101, 0], [0.103, 9], [0.105, 0]], "source__u": "feed(t)"}, "source.u"),
    ],
)
def test_other_narrow_data_are_named_too(dimension, overrides, key):
    assert said(thermo_fd.check(linear_case(dimension, **overrides)), "misses", key)


def test_a_plain_jump_or_a_short_pulse_is_no_fault():
    case = linear_case(
        initial__u="pulse(x, 0.2, 0.7)", source__u="pulse(t, 0.101, 0.102)", model__K="1 + step(x - 0.5)"
    )
    assert not thermo_fd.check(case).warnings


def test_a_layer_whose_faces_are_inside_cells_is_named():
    assert said(thermo_fd.run(fault("layer")), "model.K", "inside cells")
    assert "jumps on cell faces" in thermo_fd.converge(fault("layer"))["caveat"]
    assert not thermo_fd.converge(fault("layer", parameters={"a": 0.45, "b": 0.55}))["caveat"].startswith("Do not")


def test_the_polygons_own_error_is_estimated():
    result = thermo_fd.converge(fault("disc", mesh__refine=2))
    assert said(result, "polygon", "geometry_part")
    assert 0.0054 < result["error_bound"]["value"] + result["error_bound"]["geometry_part"] < 2 * 0.0054


def test_the_gronwall_constant_sees_a_short_burst():
    bound = thermo_fd.converge(fault("gronwall_pulse"))["error_bound"]
    assert bound["gronwall"]["C5"] >= bound["C5"] >= bound["worst_growth_found"]["C5"] > 1.9


def test_a_closed_cell_with_the_printed_coupling_points_to_the_conservative_one():
    assert said(thermo_fd.check(fault("soret_cell")), "model.coupling", "conservative")


def test_values_that_are_not_physical_warn_or_fail_outside_the_commands_too():
    simulation = thermo_fd.Simulation(linear_case(parameters={"d": 0.1}, model__K="2 * d"))
    with pytest.warns(ResultWarning, match="model.A.*negative"):
        simulation.solve({"A1": -1})
    with pytest.raises(InputError, match="model.K.*positive"):
        simulation.solve({"d": -1})
    reduced = simulation.reduced_functional("deposit", ["D1"])
    with pytest.raises(InputError, match="model.D.*positive"):
        reduced(reduced.controls[0].control.copy(deepcopy=True).assign(-0.1))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"model__D": "0.1 * (1 - 2 * u1)"}, r"model.D: a diffusivity must be positive.* at t = 0\.[56]"),
        ({"model__A": "sqrt(0.5 - u1)"}, r"model.A is undefined.* at t = 0\.[4-7]"),
        ({"medium__porosity": "0.5 + u1"}, r"medium.porosity: a porosity cannot exceed 1.* at t = 0\.[56]"),
    ],
)
def test_a_coefficient_that_turns_non_physical_is_reported_with_its_time(overrides, message):
    closed = {side: {"u": "no-flux"} for side in ("left", "right")}
    tables = {"mesh": box(4), "time": {"end": 1, "step": 0.01}, "model": {"species": 1, "D": 0.1}, "source": {"u": 1}}
    if "model__A" in overrides:
        overrides = {"model__A": f"0.01 * {overrides['model__A']}"}
    with pytest.raises(ComputationError, match=message):
        thermo_fd.run(changed(tables, boundary=closed, **overrides))
    assert said(
        thermo_fd.run(changed(tables, boundary=closed, model__B="0.5 - u1")), "model.B", "first negative at t = 0.5"
    )
