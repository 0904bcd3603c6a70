"""Fields in coefficients, further sites, solutes, real media, conservative coupling and breakup."""

import json

import firedrake as fd
import meshio
import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp
from support import (
    FAULTS,
    OPEN,
    REFERENCE,
    SHARED,
    box,
    changed,
    column,
    fault,
    l2_errors,
    needs_shared,
    said,
    taylor_rates,
)

import thermo_fd
from thermo_fd import InputError

CLOSED = {side: {"u": "no-flux"} for side in ("left", "right")}


@pytest.mark.parametrize("name", ["straining", "warm_column", "salt_release"])
def test_the_reference_cases_match_the_spectral_solver(name):
    expected = json.loads((REFERENCE / f"{name}.json").read_text())
    found, run = thermo_fd.sensitivity(REFERENCE / f"{name}.toml"), thermo_fd.run(REFERENCE / f"{name}.toml")
    assert found["quantities"] == pytest.approx(expected["quantities"], rel=1e-3)
    assert run["quantities"] == pytest.approx(found["quantities"], rel=1e-9)
    for quantity, slopes in expected["gradient"].items():
        for parameter, slope in slopes.items():
            allowed = 0.01 * abs(slope) + 1e-4 * max(map(abs, slopes.values()))
            assert abs(found["gradient"][quantity][parameter] - slope) <= allowed, (quantity, parameter)
    assert run["mass_balance"]["closure"] < 1e-8 and not found.warnings and not run.warnings


@needs_shared
def test_the_latex_curve_and_profile_are_fitted_together():
    result = thermo_fd.estimate(SHARED / "reference" / "latex.toml")
    for name, expected in json.loads((SHARED / "reference" / "latex.json").read_text())["estimates"].items():
        assert result["estimates"][name]["value"] == pytest.approx(expected["value"], rel=0.02)
        assert result["estimates"][name]["std"] == pytest.approx(expected["std"], rel=0.1)


def soret_cell(**overrides):
    tables = {name: table for name, table in fault("soret_cell").written.items() if name != "mollifier"}
    return changed(tables, model__coupling="conservative", **overrides)


def test_a_soret_cell_separates_as_the_closed_form_says():
    case = soret_cell(sensitivity={"parameters": ["F1"]})
    result = thermo_fd.sensitivity(case)
    (hot, cold, mass), slopes = result["quantities"].values(), result["gradient"]
    assert cold / hot == pytest.approx(np.exp(2), rel=1e-3) and mass == pytest.approx(1, abs=1e-8)
    assert slopes["cold"]["F1"] / cold - slopes["hot"]["F1"] / hot == pytest.approx(10 / 1e-11, rel=1e-3)
    assert not result.warnings


@pytest.mark.parametrize("mollifier", [{}, {"mollifier": {"radius": 0.3}}])
def test_conservative_coupling_keeps_both_heat_and_mass(mollifier):
    tables = {"mesh": box(8, 8), "time": {"end": 0.2, "step": 0.01}, **mollifier}
    tables |= {
        "model": {
            "species": 2,
            "K": 0.2,
            "D": 0.1,
            "T": [0.02, "0.01 * x"],
            "F": "0.1 + y / 9",
            "coupling": "conservative",
        }
    }
    walls = {side: {"u": "no-flux"} for side in ("left", "right", "top", "bottom")}
    totals = {"heat": {"integral": "theta"}, "mass": {"integral": "u1 + u2"}, "moved": {"value": "theta", "at": [0, 0]}}
    case = changed(tables, boundary=walls, initial={"theta": 2, "u": "1 + x * y"}, quantities=totals)
    series = thermo_fd.run(case).arrays["series"]
    assert np.ptp(series[:, :2], axis=0).max() < 1e-9 < 1e-3 < np.ptp(series[:, 2])


def test_a_plume_at_an_angle_spreads_with_both_dispersivities():
    along, across = "(0.8 * (x - 2.8) + 0.6 * (y - 2.6))", "(0.8 * (y - 2.6) - 0.6 * (x - 2.8))"
    tables = {
        "mesh": {"shape": "rectangle", "size": [6, 5], "cells": [72, 60]},
        "time": {"end": 1, "step": 0.01, "scheme": "bdf2"},
        "medium": {"porosity": 0.25, "darcy_flux": [0.2, 0.15], "dispersivity": [0.1, 0.02]},
        "model": {"species": 1},
        "initial": {"u": "exp(-((x - 2)^2 + (y - 2)^2) / 0.1)"},
        "quantities": {
            name: {"integral": f"u1 * {weight}"} for name, weight in enumerate(["1", f"{along}^2", f"{across}^2"])
        },
    }
    series = thermo_fd.run(changed(tables)).arrays["series"]
    first, last = series[[0, -1], 1:] / series[[0, -1], :1]
    assert (last - first + [1, 0]) / 2 == pytest.approx([0.1, 0.02], rel=0.02)  # it starts one unit upstream


def test_two_porosity_layers_keep_the_mass_and_set_the_travel_time():
    medium = {"porosity": "0.2 + 0.3 * step(x - 4)", "darcy_flux": [1], "dispersivity": 0.1, "retardation": 1.5}
    tables = {name: column().written[name] for name in ("mesh", "boundary")} | {
        "medium": medium,
        "model": {"species": 1},
    }
    leaving = {"flux": "u1", "through": "right"}
    quantities = {"out": leaving | {"cumulative": True}, "left": {"integral": "1.5 * porosity * u1"}, "rate": leaving}
    result = thermo_fd.run(changed(tables, time={"end": 16, "step": 0.01, "scheme": "bdf2"}, quantities=quantities))
    times, (out, left, rate) = result.arrays["times"], result.arrays["series"].T
    assert np.allclose(out + left, np.minimum(times, 2), atol=1e-9)
    assert np.trapezoid(times * rate, times) / 2 == pytest.approx(1 + 1.5 * (0.2 * 4 + 0.5 * 6), rel=1e-3)


def test_regions_of_a_gmsh_file_can_have_their_own_coefficients():
    mesh = {"file": FAULTS / "meshes" / "two_materials.msh", "refine": 1}
    tables = {
        "mesh": mesh,
        "time": {"end": 1e-3, "step": 1e-3},
        "model": {"species": 1, "D": 1e-9, "A": '2 * region("clay")'},
    }
    case = changed(
        tables, initial={"u": 1}, quantities={"clay": {"integral": "region('clay')"}, "v": {"integral": "v1"}}
    )
    case = changed(case, boundary={name: {"u": "no-flux"} for name in case.mesh.boundaries if not name.isdigit()})
    found = thermo_fd.run(case)["quantities"]
    assert found["clay"] == pytest.approx(case.mesh.volumes[case.mesh.regions["clay"]].sum(), rel=1e-12)
    assert 0 < found["clay"] < case.mesh.volumes.sum()
    with pytest.raises(InputError, match="model.A: the mesh has no region 'cley'. Did you mean 'clay'"):
        changed(case, model__A="region('cley')")


def test_aggregation_with_breakup_and_a_fractal_kernel_matches_an_ode_solver():
    sizes = np.arange(1, 7)
    radii, breaking = sizes ** (1 / 2.1), 0.4 * sizes * (sizes > 1)
    kernel = 1.5 * np.add.outer(radii, radii) * np.add.outer(1 / radii, 1 / radii) * (np.add.outer(sizes, sizes) <= 6)

    def rates(_, u):
        merged = [sum(kernel[j, i - j - 1] * u[j] * u[i - j - 1] for j in range(i)) / 2 for i in range(6)]
        pieces = [sum(2 * breaking[j] * u[j] / j for j in range(i + 1, 6)) for i in range(6)]
        return np.add(merged, pieces) - u * (kernel @ u + breaking)

    aggregation = {"kernel": "(i^(1/df) + j^(1/df)) * (i^(-1/df) + j^(-1/df))", "rate": 1.5, "breakup": "0.4 * i"}
    tables = {"mesh": box(2), "time": {"end": 1, "step": 5e-4, "scheme": "bdf2"}, "model": {"species": 6, "D": 1}}
    case = changed(tables, parameters={"df": 3}, aggregation=aggregation, boundary=CLOSED, initial={"u": "step(1 - i)"})
    found = thermo_fd.Simulation(case).solve({"df": 2.1}).u[:, 0]
    assert found == pytest.approx(solve_ivp(rates, (0, 1), np.eye(6)[0], rtol=1e-10, atol=1e-12).y[:, -1], rel=1e-4)
    assert found @ sizes == pytest.approx(1, abs=1e-10)


def manufactured():
    x, t = sympy.symbols("x t")
    u, v, s = (1 + sympy.sin(3 * x + t) / 2), (x + 1) * sympy.exp(-t) / 4, sympy.cos(x * t) / 3
    salt, n, flux = 2 + sympy.cos(2 * x - 2 * t), 0.4 - x / 10, 0.3
    first, second = (1 + salt * u) * (1 - v / 2) * u - 0.3 * v, salt * u - 0.2 * s

    def transport(c, D, retardation):
        return retardation * c.diff(t) + (flux * c - (n * D + 0.05 * flux) * c.diff(x)).diff(x) / n

    def text(expression):
        return str(expression).replace("**", "^")

    tables = {
        "medium": {"porosity": text(n), "darcy_flux": [flux], "dispersivity": 0.05, "retardation": 1.3},
        "model": {"species": 1, "D": "0.1 * (1 + u^2) / salt", "A": "1 + salt * u", "B": 0.3, "capacity": 2},
        "sites": {"s": {"A": "salt", "B": 0.2, "initial": text(s), "source": text(s.diff(t) - second)}},
        "solutes": {"salt": {"D": "0.2 * u1", "initial": text(salt), "source": text(transport(salt, 0.2 * u, 1))}},
        "initial": {"u": text(u), "v": text(v)},
        "source": {
            "u": text(transport(u, 0.1 * (1 + u**2) / salt, 1.3) + first + second),
            "v": text(v.diff(t) - first),
        },
        "boundary": {side: {"u": {"value": text(u)}, "salt": {"value": text(salt)}} for side in CLOSED},
    }
    return tables, [sympy.lambdify(x, field.subs(t, 1)) for field in (u, v, s, salt)]


@pytest.mark.parametrize("runs", [[(16, 1e-3), (32, 1e-3)], [(1500, 0.025), (1500, 0.0125)]], ids=["h", "tau"])
def test_a_manufactured_solution_keeps_second_order(runs):
    (tables, exact), errors = manufactured(), []
    for cells, step in runs:
        case = changed(tables, mesh=box(cells), time={"end": 1, "step": step, "scheme": "bdf2"})
        solution = thermo_fd.Simulation(case).solve()
        errors.append(l2_errors(case.mesh, [solution[name] for name in ("u1", "v1", "s1", "salt")], exact))
    assert np.log2(errors[0] / errors[1]).min() > 1.85


@pytest.fixture(scope="module")
def everything():
    return thermo_fd.Simulation(changed(OPEN))


@pytest.fixture(scope="module")
def slopes():
    return thermo_fd.sensitivity(changed(OPEN, sensitivity={"quantities": ["mixed"]}))["gradient"]["mixed"]


@pytest.mark.parametrize("name", changed(OPEN).variable_parameters())
def test_taylor_rate_of_each_parameter(everything, slopes, name):
    value, slope, start = everything.solve().quantities["mixed"], slopes[name], everything.case.parameters[name]
    moves = start * 0.01 / 2.0 ** np.arange(3)
    remainders = np.array(
        [abs(everything.solve({name: start + m}).quantities["mixed"] - value - slope * m) for m in moves]
    )
    assert abs(slope) > 1e-8
    assert np.log2(remainders[:-1] / remainders[1:]).min() >= 1.9


@pytest.mark.parametrize("functional", ["passed", "heat", lambda f: f["salt"] * f["strained"][1] * fd.dx])
def test_hessians_give_third_order_remainders(everything, functional):
    # With smaller moves, the last remainder would be under the linear solver's tolerance.
    first, second = taylor_rates(
        everything.reduced_functional(functional, everything.case.variable_parameters()), size=4.0
    )
    assert first >= 1.9 and second >= 2.9


def test_every_command_works_with_every_addition(tmp_path):
    case = changed(OPEN, output={"paraview_every": 5})
    run = thermo_fd.run(case, tmp_path / "run")
    assert max(run["mass_balance"]["closure"], run["solute_balances"]["salt"]["closure"]) < 1e-8
    assert abs(run["mass_balance"]["medium_change"]) > 1e-5
    assert run["quantities"] == pytest.approx(thermo_fd.Simulation(case).solve().quantities, rel=1e-8)
    shown = meshio.read(tmp_path / "run" / "paraview" / "step_00000005_0.vtu").point_data
    assert list(shown) == ["theta", "u1", "u2", "u3", "v1", "v2", "v3", "strained1", "strained2", "strained3", "salt"]
    assert thermo_fd.load_result(tmp_path / "run").arrays["strained"].shape == (3, 30)
    bound = thermo_fd.converge(changed(case, time__step=0.05), tmp_path / "bound")
    assert bound["error_bound"]["value"] > 0 and "salt" in bound["orders"]
    assert bound["error_bound"]["gronwall"]["C5"] is None and said(bound, "no Gronwall constant")
    uncertain = {"porous": {"distribution": "uniform", "min": 0.399, "max": 0.401}}
    sweep = thermo_fd.uq(changed(case, uncertain=uncertain, uq={"samples": 4, "error_bound": False}), tmp_path / "uq")
    assert {name: found["mean"] for name, found in sweep["statistics"].items()} == pytest.approx(
        run["quantities"], rel=1e-4
    )


def test_fluxes_through_walls_with_given_values():
    tables = {"mesh": box(4, 3), "time": {"end": 1e4, "step": 1e3}, "model": {"species": 1, "K": 2, "D": 0.5}}
    walls = {"left": {"theta": {"value": 3}, "u": {"value": 1}}, "right": {"theta": {"flux": "-2 * theta / 1000"}}}
    walls |= {side: {"u": "no-flux"} for side in ("top", "bottom")}
    quantities = {f"{field} {side}": {"flux": field, "through": side} for field in ("u1", "theta") for side in CLOSED}
    found = thermo_fd.run(changed(tables, boundary=walls, quantities=quantities))["quantities"]
    assert list(found.values()) == pytest.approx([-0.5, 0.5, -0.006 / 1.001, 0.006 / 1.001], rel=1e-6)


def test_curves_come_from_points_or_a_file_and_steps_land_on_their_jumps(tmp_path):
    (tmp_path / "feed.csv").write_text("clock;c\n10:00;1,0\n10:31;3,0\n11:00;0,0\n")
    from_file = {"file": tmp_path / "feed.csv", "x": "clock", "y": "c", "time_unit": "h", "interpolation": "step"}
    fed = {"boundary__left__u": {"inflow": "feed(t)"}, "time__scheme": "euler"}
    assert thermo_fd.run(column(curves={"feed": from_file}, **fed))["mass_balance"]["in"] == pytest.approx(5 * 118 / 60)
    ramp = {"feed": {"points": [[1, 0], [2, 1], [4, 0]]}}
    assert thermo_fd.run(column(curves=ramp, **fed))["mass_balance"]["in"] == pytest.approx(5 * 1.5)


def test_a_users_parameter_wins_over_each_new_name():
    mine = {"speed": 5, "u": 0.1, "v": 2, "porosity": 1, "region": 1, "j": 1}
    found = thermo_fd.run(column(parameters=mine, model__A="u * v * porosity * region * j", estimate={}))
    assert found["quantities"] == pytest.approx(thermo_fd.run(column())["quantities"], rel=1e-12)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"definitions": {"a": "b + 1", "b": "2 * c", "c": "a"}}, r"definitions.\w: the definitions form a cycle"),
        ({"definitions": {"a": "thetta"}}, "definitions.a.*Did you mean 'theta'"),
        ({"definitions": {"a": "theta"}, "initial__u": "a"}, "initial.u.*definitions.a uses 'theta'"),
        ({"definitions": {f"a{k + 1}": f"a{k} * a{k}" for k in range(60)} | {"a0": "x"}}, "definitions.a.*limit"),
        ({"definitions": {"D1": "2"}}, "definitions.D1.*already"),
        ({"medium": {"darcy_flux": [1]}}, "medium.darcy_flux.*not both"),
        ({"medium": {"porosity": 38}}, "medium.porosity.*cannot exceed 1"),
        ({"sites": {"v": {"A": 1}}}, "sites.v.*already"),
        ({"sites": {"s": {"a": 1}}}, "sites.s.a: unknown key"),
        ({"solutes": {"salt": {}}}, "solutes.salt.D.*required"),
        ({"aggregation": {"kernel": "i + 2 * j"}, "model__species": 2}, "aggregation.kernel.*symmetric"),
        ({"curves": {"f": {"points": [[1, 0], [1, 2]]}}}, "curves.f.points.*must rise"),
        ({"quantities": {"q": {"flux": "v1", "through": "right"}}}, "quantities.q.flux"),
        ({"quantities": {"q": {"flux": "u1", "through": "rigth"}}}, "quantities.q.through.*Did you mean 'right'"),
        ({"quantities": {"q": {"integral": "u1", "time": 11}}}, "quantities.q.time"),
    ],
)
def test_bad_input_names_its_key(overrides, message):
    with pytest.raises(InputError, match=message):
        column(**overrides)


def test_filtration_theory_gives_the_published_worked_example():
    found = thermo_fd.run(thermo_fd.example("filtration"))["quantities"]
    assert [found["efficiency"], found["attachment_rate"]] == pytest.approx([0.049147, 6.276e-4], rel=2e-4)
