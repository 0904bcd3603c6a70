"""The solved flow, against exact solutions and an independent solver."""

import json

import numpy as np
import pytest
from scipy import integrate, special
from support import FLOWING, REFERENCE, box, changed, reference_case, said, taylor_rates, unstructured_square

import thermo_fd
from thermo_fd import ComputationError, InputError
from thermo_fd.fem.solvers.linear_solver import LinearSolver

UNCHECKED = {"accuracy": {"check": False}}
BALANCES = ("mass_balance", "water_balance", "heat_balance")


def solved(case, **overrides):
    return thermo_fd.Simulation(changed(case, **overrides)).solve()


@pytest.mark.parametrize(
    ("name", "cells", "step", "shorter"),
    [("clogging", [100], 0.04, 2), ("lens", [32, 16], 0.04, 2), ("convection", [24, 24], 0.002, 1)],
)
def test_the_reference_cases_extrapolate_to_the_independent_solver(name, cells, step, shorter):
    wanted, found = json.loads((REFERENCE / f"{name}.json").read_text()), []
    end = {"time__end": 0.5} if name == "convection" else {}  # it is steady by then
    for level in (0, 1):
        keys = {"mesh__cells": cells, "mesh__refine": level, "time__step": step / shorter**level}
        result = thermo_fd.sensitivity(reference_case(name, **keys, **end, **UNCHECKED))
        found.append(np.column_stack([list(result["quantities"].values()), result.arrays["gradient"]]))
    values, *slopes = ((4 * found[1] - found[0]) / 3).T
    assert values == pytest.approx(list(wanted["quantities"].values()), rel=1e-3)
    for own, row in zip(
        np.transpose(slopes), (np.array(list(r.values())) for r in wanted["gradient"].values()), strict=True
    ):
        assert (np.abs(own - row) <= 0.01 * np.abs(row) + 1e-4 * np.abs(row).max()).all()


def test_the_lens_lies_within_its_error_bars_and_every_balance_closes():
    result = thermo_fd.run(reference_case("lens"))
    for name, value in json.loads((REFERENCE / "lens.json").read_text())["quantities"].items():
        assert abs(result["quantities"][name] - value) <= result["quantity_errors"][name]["value"]
    assert max(result[name]["closure"] for name in BALANCES) < 1e-8 and not result.warnings


def radial(well, **overrides):
    """Water enters at the rate 2 through a bore of this radius, and leaves at r = 10."""
    tables = {
        "mesh": {
            "shape": "interval",
            "origin": [well],
            "size": [10 - well],
            "cells": [400],
            "stretch": [300],
            "axisymmetric": True,
        },
        "time": {"end": 1, "step": 0.004, "scheme": "bdf2", "grading": 6},
        "medium": {"porosity": 0.3, "heat_capacity": 0.7},
        "flow": {"conductivity": 1.5},
        "model": {"species": 1, "D": 1e-4, "K": 0.1},
        "boundary": {
            "left": {"head": {"rate": 2}, "u": {"inflow": 1}},
            "right": {"head": {"value": 0}, "u": "outflow"},
        },
    }
    return changed(tables, **overrides)


def test_the_head_around_a_well_is_thiems():
    found = solved(radial(0.05), time__step=1)
    assert found["head"] == pytest.approx(2 * np.log(10 / found.points[:, 0]) / (2 * np.pi * 1.5), abs=1e-4)


def test_the_heat_around_a_well_is_avdonins():
    found = solved(radial(0.002), boundary__left__theta={"inflow": 1})
    exact = special.gammaincc(2 / (4 * np.pi * 0.1), 0.7 * found.points[:, 0] ** 2 / (4 * 0.1))
    assert found.theta == pytest.approx(exact, abs=5e-4)


def test_the_steady_plume_around_a_well_decays_with_the_volume_swept():
    found = solved(radial(0.1), model__A=3.0, time__end=20, time__step=0.05)
    assert found.u[0] == pytest.approx(np.exp(-np.pi * 0.3 * 3 * (found.points[:, 0] ** 2 - 0.01) / 2), abs=1e-3)


def test_a_well_in_the_plane_has_thiems_head_outside_it_and_pumps_its_rate():
    outside = {"head": {"value": "log(sqrt(x^2 + y^2)) / (2 * pi)"}}
    tables = {
        "mesh": box(48, 48) | {"origin": [-0.5, -0.5]},
        "time": {"end": 1, "step": 1},
        "flow": {"conductivity": 2},
    }
    tables |= {"model": {"species": 1, "D": 1}, "wells": {"pump": {"at": [0, 0], "radius": 0.1, "rate": -2}}}
    tables["boundary"] = dict.fromkeys(("left", "right", "top", "bottom"), outside)
    found = solved(tables, quantities={"pumped": {"flux": "water", "through": "pump"}})
    r = np.linalg.norm(found.points, axis=1)
    assert found["head"][r > 0.12] == pytest.approx(np.log(r[r > 0.12]) / (2 * np.pi), abs=1e-3)
    assert found.quantities["pumped"] == pytest.approx(2, rel=1e-12)


@pytest.mark.parametrize(
    ("heated", "rayleigh", "nusselt"),
    [("left", 50, 1.9841), ("left", 200, 4.973), ("bottom", 35, 1), ("bottom", 50, 1.4522), ("bottom", 100, 2.6459)],
)
def test_a_heated_square_has_the_known_nusselt_number(heated, rayleigh, nusselt):
    cold, start = {"left": ("right", "1 - x"), "bottom": ("top", "1 - y + 0.3 * cos(pi * x) * sin(pi * y)")}[heated]
    keys = {"boundary": {heated: {"theta": {"value": 1}}, cold: {"theta": {"value": 0}}}, "initial__theta": start}
    keys |= {"quantities__nusselt__through": cold, "parameters__rayleigh": rayleigh}
    keys |= {"time": {"end": 0.4 if heated == "left" else 2, "step": 0.4 / rayleigh}}
    coarse, fine = (
        solved(reference_case("convection", **keys), mesh__cells=[n, n]).quantities["nusselt"] for n in (16, 32)
    )
    assert (4 * fine - coarse) / 3 == pytest.approx(nusselt, rel=5e-3)


def test_the_head_loss_of_a_filter_follows_its_closed_form():
    lam, beta, n = 2.0, 0.7, 0.4
    keys = {"medium": {"porosity": n, "dispersivity": 2e-4}, "flow__conductivity": f"1 / (1 + {beta} * porosity * v1)"}
    keys |= {"sensitivity": {}}
    found = solved(reference_case("clogging", **keys), mesh__cells=[3000], time__end=6, time__step=0.005).quantities
    kept = found["filtered"] * (1 - np.exp(-lam)) - n * (1 - np.exp(-lam) * (1 + lam)) / lam
    assert 1 / found["discharge"] == pytest.approx(1 + beta * kept, rel=1e-3)


@pytest.mark.parametrize("dimension", [2, 3])
def test_stably_layered_water_stays_at_rest(dimension):
    up = "xyz"[dimension - 1]
    tables = {"mesh": box(*[5, 7, 6][:dimension]) | {"stretch": [2] * dimension, "origin": [3] * dimension}}
    tables["flow"] = {
        "conductivity": "exp(sin(9 * x * y))",
        "buoyancy": [*[0] * (dimension - 1), f"500 * theta * {up}^2"],
    }
    tables |= {"time": {"end": 0.1, "step": 0.02}, "medium": {"heat_capacity": 1}, "initial": {"theta": up}}
    ends = ("bottom", "top") if dimension == 2 else ("back", "front")
    tables |= {"model": {"species": 1, "D": 1}, "boundary": dict.fromkeys(ends, {"theta": {"value": up}})}
    found = solved(tables, time__step=1e-4, time__end=5e-4, quantities={"stirring": {"integral": "darcy_speed"}})
    assert found.quantities["stirring"] < 1e-7


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {
            "model__stabilisation": "supg",
            "time__scheme": "euler",
            "mesh__cells": [44, 44],
            "boundary__right__head": {"value": 300},
        },
        {"mesh__axisymmetric": True, "medium__sorbed": "0.5 * u^0.6"},
        "unstructured",
    ],
    ids=str,
)
def test_a_uniform_tracer_stays_uniform_in_a_rough_medium_that_clogs(overrides, tmp_path):
    if overrides == "unstructured":
        unstructured_square(tmp_path / "square.msh", 10, named=True)
        overrides = {"mesh": {"file": str(tmp_path / "square.msh")}}
    result = thermo_fd.run(changed(FLOWING, flow__source=0, **UNCHECKED, **overrides))
    assert np.abs(result.arrays["tracer"] - 1).max() < 1e-8
    assert max(result[name]["closure"] for name in BALANCES) < 1e-8
    water = result["water_balance"]
    assert water["initial"] - water["stored"] == pytest.approx(water["out"] - water["in"], rel=1e-8)
    assert water["stored"] < 0.995 * water["initial"]


def test_walls_of_given_rate_let_it_in_at_one_head_even_with_no_head_given():
    walls = {"left": {"head": {"rate": 0.7}}, "right": {"head": {"rate": -0.2}}, "top": {"head": {"flux": 0}}}
    fluxes = {name: {"flux": "water", "through": name} for name in ("left", "right")}
    keys = {"boundary": walls, "wells__feed__rate": 0.1, "wells__pump__rate": -0.6, "medium": {"porosity": 0.3}}
    found = solved(FLOWING, flow__source=0, quantities=fluxes | {"mean": {"integral": "head"}}, **keys)
    assert found.quantities == pytest.approx({"left": -0.7, "right": 0.2, "mean": 0}, abs=1e-9)
    assert np.ptp(found["head"][found.points[:, 0] == 0]) < 1e-12 < np.ptp(found["head"])


@pytest.fixture(scope="module")
def flowing():
    return thermo_fd.Simulation(changed(FLOWING))


def test_each_new_parameter_has_an_exact_gradient(flowing):
    names = ["kappa", "rough", "lift", "flow_source", "feed_rate", "pump_rate", "inflow", "deposit_volume1"]
    reduced = flowing.reduced_functional("mixed", names := [*names, "heat_capacity", "heat_dispersivity"])
    value = flowing.solve().quantities["mixed"]
    for name, slope in zip(names, (f.dat.data_ro[0] for f in reduced.derivative()), strict=True):
        start = flowing.case.parameters[name]
        moves = 0.01 * start / 2.0 ** np.arange(3)
        left = np.abs([flowing.solve({name: start + m}).quantities["mixed"] - value - slope * m for m in moves])
        assert slope and np.log2(left[:-1] / left[1:]).min() >= 1.9, name


def test_a_conductivity_field_has_an_exact_gradient_and_hessian(flowing):
    field = {"kappa": 1 + flowing.case.mesh.points[:, 0]}
    first, second = taylor_rates(flowing.reduced_functional("mixed", ["kappa", "deposit_volume1"], field), size=0.5)
    assert first >= 1.9 and second >= 2.9


def test_a_flow_that_reads_nothing_that_changes_is_solved_once(monkeypatch):
    solves, original = [], LinearSolver.__call__
    monkeypatch.setattr(
        LinearSolver, "__call__", lambda self, *rest: solves.append(self._name) or original(self, *rest)
    )
    found = solved(reference_case("lens"), flow__conductivity="1 + x * y", time__scheme="euler")
    assert solves.count("head") <= 2 < solves.count("u1") and found.quantities["inlet_head"] > 0


@pytest.mark.parametrize(
    "time", [{"time": {"end": 2000}}, {"time__end": 2000}], ids=["no step", "a step for the front"]
)
def test_a_tolerance_lets_the_steps_grow_once_the_front_has_passed(time):
    keys = {"medium__deposit_volume": 5e-5, "accuracy__tolerance": 1e-3, **time}
    result = thermo_fd.run(reference_case("clogging", **keys))
    assert result["accuracy"]["met"] and result["steps"] < 10_000 and not result.warnings
    # The water is always at its steady profile, so the deposit at each place grows with the volume filtered.
    x, n, length = np.linspace(0, 1, 401), 0.4, 0.02
    roots = (1 + np.array([1, -1]) * np.sqrt(1 + 4 * length * 2)) / (2 * length)
    weights = np.linalg.solve([1 - length * roots, roots * np.exp(roots)], [1, 0])
    caught = 2 * np.exp(np.outer(x, roots)) @ weights

    def discharge(_, filtered):
        free = n - 5e-5 * caught * filtered
        return [1 / np.trapezoid((n / free) ** 3 * ((1 - free) / (1 - n)) ** 2, x)]

    (wanted,) = discharge(0, integrate.solve_ivp(discharge, (0, 2000), [0], rtol=1e-9).y[0, -1])
    assert result["quantities"]["discharge"] == pytest.approx(wanted, rel=1e-3)


CLOSED = {"boundary__right__head": "no-flow", "boundary__left__head": {"flux": 1}, "medium": {"porosity": 0.4}}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (CLOSED, "the water has no way out"),
        ({"wells__pump__at": [2, 0.5]}, r"wells.pump.at: the point \[2.0, 0.5\] is outside"),
        ({"wells__pump__radius": 0.01}, "wells.pump.radius: the well is under a cell"),
        ({"wells__pump__rate": "x"}, "wells.pump.rate: it is the well's total"),
        ({"flow__conductivity": "x - 0.5"}, "flow.conductivity: a conductivity must be positive"),
        ({"flow__conductivity": "1 + darcy_speed"}, "flow.conductivity: darcy_speed follows from this value"),
        ({"flow__buoyancy": 1}, "flow.buoyancy: expected a list of 2"),
        ({"model__velocity": [1, 0]}, r"model.velocity: give either this or \[flow\]"),
        ({"model__A": "head"}, "model.A: .*'head' is not known here"),
        ({"initial__v": 100, "flow__conductivity": "free_porosity^3"}, "the initial deposit already closes the pores"),
        ({"mesh__axisymmetric": True, "mollifier__radius": 0.2}, "mollifier: .*axisymmetric"),
        ({"mesh__axisymmetric": True, "mesh__origin": [-0.1, 0]}, "x is the radius"),
        ({"solutes__darcy_flux": {"D": 1}}, "a site or a solute needs another name"),
        ({"mesh__stretch": [0, 1]}, "mesh.stretch"),
    ],
)
def test_bad_input_gets_its_cause(overrides, message):
    with pytest.raises(InputError, match=message):
        changed(FLOWING, **overrides)


def test_a_run_whose_pores_close_says_when_and_where():
    keys = {
        "flow__conductivity": 1,
        "model__A": "3 * exp(-100 * (x - 0.3)^2) / free_porosity",
        "medium__deposit_volume": 0.05,
    }
    with pytest.raises(ComputationError, match=r"the pores close at t = [3-5]\.\d+, near x = 0\.2[5-9]"):
        thermo_fd.run(reference_case("clogging", **keys))
    with pytest.raises(ComputationError, match="flow.conductivity: a conductivity must be positive.* at t = "):
        thermo_fd.run(reference_case("clogging", flow__conductivity="1 - v1 / 10"))


def test_water_that_runs_the_wrong_way_or_leaves_its_heat_behind_is_a_warning():
    short = {"time__end": 0.1, **UNCHECKED}
    assert said(thermo_fd.run(reference_case("clogging", boundary__right__head={"value": 2}, **short)), "water enters")
    assert said(thermo_fd.run(reference_case("clogging", mesh__cells=[10], **short)), "Péclet number of u reaches 5")
    assert said(
        thermo_fd.check(reference_case("lens", medium={"porosity": 0.4}, sensitivity={})),
        "medium.heat_capacity: not given",
    )


def test_a_users_own_names_win():
    own = {"head": 1.0, "deposit_volume1": 3.0, "free_porosity": 0.4, "darcy_speed": 1.0, "catch": 2.0}
    keys = {
        "parameters": own,
        "boundary__left__head": {"value": "head"},
        "quantities__mid_head__value": "hydraulic_head",
    }
    found = solved(reference_case("clogging", **keys), time__end=1).quantities
    assert found["mid_head"] == pytest.approx(0.5, abs=0.01) and found["discharge"] == pytest.approx(1, abs=0.01)


def test_a_deposit_that_fills_pores_under_a_given_flow_keeps_the_mass():
    keys = {"medium__porosity": 0.4, "medium__deposit_volume": 0.05, "medium__heat_capacity": 0.6}
    keys |= {"quantities__retained__integral": "free_porosity * u1 + porosity * v1", "model__A": "darcy_speed / 2"}
    keys |= {"boundary__left__theta": {"inflow": 2}, "time__step": 0.05, "mesh__cells": [100], **UNCHECKED}
    result = thermo_fd.run(changed(REFERENCE.parent / "faults" / "shrinking_pores.toml", **keys))
    assert sum(result["quantities"].values()) == pytest.approx(8, rel=1e-6) and not result.warnings
    assert result["heat_balance"]["in"] == pytest.approx(40) and result["heat_balance"]["closure"] < 1e-10


def test_water_and_a_tracer_pass_a_barrier_of_six_decades_to_rounding():
    tables = {"mesh": box(20, 16, 16) | {"size": [100, 20, 5]}, "time": {"end": 3e8, "step": 1e8}, **UNCHECKED}
    tables |= {"flow": {"conductivity": "1e-3 * (1 - pulse(x, 40, 60)) + 1e-9 * pulse(x, 40, 60)"}}
    tables |= {"medium": {"porosity": 0.25, "dispersivity": [3, 0.3]}, "model": {"species": 1, "D": 1e-9}}
    tables |= {
        "solutes": {"tracer": {"D": 1e-9, "initial": 1}},
        "quantities": {"out": {"flux": "water", "through": "right"}},
    }
    left, right = {"head": {"rate": 1e-6}, "tracer": {"inflow": 1}}, {"head": {"value": 300}, "tracer": "outflow"}
    result = thermo_fd.run(tables | {"boundary": {"left": left, "right": right}})
    assert result["quantities"]["out"] == pytest.approx(1e-6, rel=2e-6)
    assert np.abs(result.arrays["tracer"] - 1).max() < 1e-6
    water = result["water_balance"]
    assert water["closure"] == pytest.approx(abs(water["out"] / water["in"] - 1), rel=0.01)
