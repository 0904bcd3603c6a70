from functools import partial

import numpy as np
import pytest
from support import SHARED, box, changed, needs_shared, small_coupled, write_table

import thermo_fd
from thermo_fd import InputError
from thermo_fd.workbench import Workbench

TRUTH = {"model__D": 0.5, "model__A": 0.4, "model__B": 0.1}


def column(**overrides):
    return changed(thermo_fd.example("column"), **{"time__step": 0.1, "estimate__refine": False, **overrides})


def breakthrough(times, **overrides):
    arrays = thermo_fd.run(column(**{**TRUTH, **overrides})).arrays
    return np.interp(times, arrays["times"], arrays["series"][:, 0])


def source(file, **extras):
    return {"file": file, "time": "t", "measured": "c", "value": "u1", "at": [10], **extras}


def values(result):
    return [found["value"] for found in result["estimates"].values()]


@needs_shared
@pytest.mark.parametrize(
    ("name", "expected", "ssr"),
    [
        (
            "tritium",
            {"disp": (15.77, 3.9, 0.02), "beta": (0.8225, 0.029, 0.003), "omega": (0.872, 0.25, 0.02)},
            0.00736,
        ),
        ("sand_step", {"speed": (2.4996, 0.0024, 0.003), "D1": (0.1304, 0.0049, 0.02)}, 0.0887),
    ],
)
def test_published_fits(name, expected, ssr):
    result = thermo_fd.estimate(SHARED / "reference" / f"{name}.toml")
    for parameter, (value, std, tolerance) in expected.items():
        assert result["estimates"][parameter]["value"] == pytest.approx(value, rel=tolerance)
        assert result["estimates"][parameter]["std"] == pytest.approx(std, rel=0.1)
    assert result["ssr"] == pytest.approx(ssr, rel=0.01)
    assert any("beta and omega" in w and "-0.98" in w for w in result.warnings) == (name == "tritium")


@needs_shared
def test_phage_data_fit_with_log_residuals_down_to_their_tail(tmp_path):
    data = source(
        SHARED / "data" / "prd1_breakthrough.csv",
        time="pore_volumes * 50 / 2.05",
        measured="c_over_c0",
        at=[50],
        residual="log",
    )
    bounds = {"D1": {"min": 0.1, "max": 10}, "A1": {"min": 1e-4, "max": 1}, "B1": {"min": 1e-5, "max": 1}}
    setup = {"mesh__size": [50], "mesh__cells": [400], "time__end": 131, "parameters__speed": 2.05, "quantities": {}}
    start = {
        "model__D": 0.3,
        "model__A": 0.005,
        "model__B": 0.005,
        "boundary__left__u": {"inflow": "pulse(t, 0, 1.04 * 50 / 2.05)"},
    }
    result = thermo_fd.estimate(column(observations=[data], estimate__parameters=bounds, **setup, **start), tmp_path)
    tail = result.arrays["data0_times"] > 65
    assert result["converged"]
    assert np.abs(np.log10(result.arrays["data0_model"] / result.arrays["data0_measured"]))[tail].max() < 0.5
    assert (tmp_path / "fit_1.png").exists()


def test_a_coupled_case_recovers_its_coefficients_from_a_finer_mesh(tmp_path):
    truth = {"A1": 0.5, "B1": 0.3, "D1": 0.15, "F1": 0.2}
    case = small_coupled(mesh__cells=[32, 32], time={"end": 0.6, "step": 0.01, "scheme": "bdf2"})
    fine, rng = Workbench(changed(case, mesh__refine=1, time__step=0.005)), np.random.default_rng(2)
    chosen, times = rng.choice(len(fine.case.mesh.points), 30, replace=False), np.array([0.1, 0.2, 0.4, 0.6])
    states, points = fine.states(None, times)[:, :, chosen], np.tile(fine.case.mesh.points[chosen], (4, 1))
    sources = []
    for name, row, noise in (("u1", 1, 0.02), ("v1", 4, 0.004)):
        noisy = states[:, row].ravel() + noise * rng.standard_normal(120)
        file = write_table(
            tmp_path / f"synthetic_{name}.csv", t=times.repeat(30), x=points[:, 0], y=points[:, 1], c=noisy
        )
        sources.append(source(file, value=name, at=["x", "y"], std=noise))
    start = {"model__A__0": 1.0, "model__B__0": 0.6, "model__D__0": 0.1, "model__F__0": 0.0}
    bounds = {name: {"min": -1 if name == "F1" else 0.01, "max": 3} for name in truth}
    result = thermo_fd.estimate(changed(case, observations=sources, estimate={"parameters": bounds}, **start))
    for name, value in truth.items():
        found = result["estimates"][name]
        assert found["interval"][0] < value < found["interval"][1]
        assert found["std"] < 0.5 * value
        assert 0 < abs(found["refinement_shift"]) < found["std"]


def test_the_refinement_shift_matches_a_refit():
    coarse = thermo_fd.estimate(column(estimate__refine=True))
    fine = thermo_fd.estimate(column(mesh__refine=1, time__step=0.05))
    shifts = [found["refinement_shift"] for found in coarse["estimates"].values()]
    assert shifts == pytest.approx(np.subtract(values(fine), values(coarse)), rel=0.1, abs=2e-5)


def test_a_smooth_deposition_field_is_recovered(tmp_path):
    exact = "0.4 * (1 + 0.6 * sin(x * pi / 5))"
    fine = thermo_fd.Simulation(
        column(mesh__refine=1, time__step=0.05, time__end=4, model__A=exact, estimate={})
    ).solve()
    noisy = fine.v[0, ::5] * (1 + 0.01 * np.random.default_rng(0).standard_normal(41))
    file = write_table(tmp_path / "synthetic.csv", x=fine.points[::5, 0], c=noisy)
    unknown = {"fields": {"A1": {"min": 0.01, "max": 5}}}
    result = thermo_fd.estimate(
        column(time__end=4, observations=[source(file, time=4, value="v1", at=["x"])], estimate=unknown), tmp_path
    )
    field, x = result["fields"]["A1"], np.linspace(0, 10, 201)
    expected = 0.4 * (1 + 0.6 * np.sin(x * np.pi / 5))
    assert np.linalg.norm(np.interp(x, field["nodes"][0], field["values"]) - expected) < 0.03 * np.linalg.norm(expected)
    assert result["regularisation"]["rule"] == "maximum marginal likelihood"


def test_a_field_in_two_dimensions_with_fewer_data_than_nodes(tmp_path):
    closed = {side: {"u": "no-flux"} for side in ("left", "right", "top", "bottom")}
    tables = {
        "mesh": box(6, 6),
        "time": {"end": 0.1, "step": 0.1},
        "model": {"species": 1, "D": 1, "A": "1 + x + 0.3*y"},
    }
    case = changed(tables, initial={"u": 1}, boundary=closed)
    solution = thermo_fd.Simulation(case).solve()
    file = write_table(
        tmp_path / "synthetic.csv", x=solution.points[::4, 0], y=solution.points[::4, 1], c=solution.v[0, ::4]
    )
    unknown = {"fields": {"A1": {"min": 0, "max": 5, "nodes": [5, 4]}}}
    data = source(file, time=0.1, value="v1", at=["x", "y"])
    field = thermo_fd.estimate(changed(case, model__A=1.5, observations=[data], estimate=unknown), tmp_path)["fields"][
        "A1"
    ]
    x, y = np.meshgrid(*field["nodes"], indexing="ij")
    assert field["values"] == pytest.approx((1 + x + 0.3 * y).ravel(), rel=0.03)


def test_experiments_share_parameters_and_a_pulse_length_can_be_fitted(tmp_path):
    times = np.linspace(0.5, 10, 25)
    slow = {"parameters": {"speed": 2.5}, "boundary": {"left": {"u": {"inflow": "pulse(t, 0, length)"}}}}
    files = [
        write_table(tmp_path / "fast.csv", t=times, c=breakthrough(times)),
        write_table(
            tmp_path / "slow.csv",
            t=times,
            c=breakthrough(times, parameters__speed=2.5, boundary__left__u={"inflow": "pulse(t, 0, 3)"}),
        ),
    ]
    data = [source(files[0]), source(files[1], experiment="slow")]
    case = column(
        parameters__length=2.5,
        experiments={"slow": slow},
        observations=data,
        estimate__parameters__length={"min": 1, "max": 5},
    )
    assert values(thermo_fd.estimate(case)) == pytest.approx([0.5, 0.4, 0.1, 3], rel=1e-4)


def test_weights_and_detection_limits(tmp_path):
    times = np.linspace(0.25, 10, 40)
    clean = breakthrough(times)
    spoilt = np.where(clean < 0.02, 0.0, clean)
    spoilt[12] += 0.3
    file = write_table(tmp_path / "synthetic.csv", t=times, c=spoilt, w=np.arange(40) != 12)
    result = thermo_fd.estimate(column(observations=[source(file, weight="w", residual="log", detection_limit=0.02)]))
    assert values(result) == pytest.approx([0.5, 0.4, 0.1], rel=1e-4)
    assert result["observations"][0]["censored"] == np.sum(clean < 0.02)
    with pytest.raises(InputError, match="line 2: 0.0 has no logarithm"):
        thermo_fd.check(column(observations=[source(file, residual="log")]))


@pytest.mark.parametrize(
    ("overrides", "warning"),
    [
        ({"estimate__parameters__A1": {"min": 0.01, "max": 0.3}}, "A1 sits on its bound (max)"),
        ({"estimate__parameters__K": {"min": 0.1, "max": 3}}, "cannot determine K"),
        (
            {
                "parameters": {"speed": 5, "a": 0.5, "b": 0.5},
                "model__A": "a * b",
                "estimate__parameters": {"a": {"min": 0.1}, "b": {"min": 0.1}},
            },
            "cannot determine a",
        ),
        ({"estimate__max_evaluations": 2}, "did not converge"),
        ({"observations__0__std": 0.001}, "times the stated std"),
    ],
)
def test_a_doubtful_fit_says_so(overrides, warning, tmp_path):
    assert any(warning in found for found in thermo_fd.estimate(column(**overrides), tmp_path).warnings)


def test_failed_solves_do_not_end_a_fit_with_several_starts():
    fragile = {"parameters__a": 0.05, "model__A": "sqrt(a)", "model__D": 0.5, "model__B": 0.1, "estimate__starts": 4}
    result = thermo_fd.estimate(column(estimate__parameters={"a": {"min": -1, "max": 1}}, **fragile))
    assert result["failed_solves"] > 0
    assert result["converged"]
    assert values(result) == pytest.approx([0.16], rel=0.05)


def test_a_fit_is_the_input_of_a_sweep(tmp_path):
    fine = partial(column, time__step=0.025)  # the fit is then near normal, so the draws have its covariance exactly
    fit = thermo_fd.estimate(fine(), tmp_path)
    assert not fit.warnings
    sweep = thermo_fd.uq(fine(uq={"fit": tmp_path, "error_bound": False}))
    best = {f"model__{name[0]}": found["value"] for name, found in fit["estimates"].items()}
    slopes = thermo_fd.sensitivity(fine(sensitivity={"parameters": list(fit["estimates"])}, **best))["gradient"][
        "retained"
    ]
    gradient = np.array(list(slopes.values()))
    assert sweep["statistics"]["retained"]["std"] == pytest.approx(
        np.sqrt(gradient @ fit.arrays["covariance"] @ gradient), rel=0.01
    )
