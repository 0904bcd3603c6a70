"""Every command with a solved flow: fits of fluxes, the bound, sweeps, and what is drawn and stored."""

import meshio
import numpy as np
import pytest
from support import REFERENCE, changed, cli, reference_case

import thermo_fd
from thermo_fd.analysis.bounds.planning import _meshes
from thermo_fd.model.geometry import meshing
from thermo_fd.report.digest import as_text, digest

pytestmark = pytest.mark.filterwarnings("ignore::thermo_fd.ResultWarning")

DISCHARGE = {"flux": "water", "through": "right"}


def clogging(**overrides):
    coarse = {"mesh__cells": [32], "time__end": 8.0, "time__step": 0.1, "accuracy__check": False}
    law = "kappa * (free_porosity / porosity)^3"
    return changed(reference_case("clogging", **coarse, parameters__kappa=1.0, flow__conductivity=law), **overrides)


def aquifer(dimension=2, **overrides):
    """Shifted and stretched, between two heads that are 2 apart over a length of 2."""
    rest = dimension - 1
    sides = ("bottom", "top", "back", "front")[: 2 * rest]
    tables = {
        "mesh": {"shape": ("interval", "rectangle", "box")[rest], "size": [2.0] + [1.0] * rest},
        "time": {"end": 0.2, "step": 0.05},
        "medium": {"porosity": 0.5},
        "flow": {"conductivity": 3.0},
        "model": {"species": 1, "D": 0.5, "A": 1.0},
        "boundary": {
            "left": {"head": {"value": 2}, "u": {"inflow": 1}},
            "right": {"head": {"value": 0}, "u": "outflow"},
            **{side: {"u": "no-flux"} for side in sides},
        },
        "quantities": {"discharge": DISCHARGE},
        "accuracy": {"check": False},
    }
    tables["mesh"] |= {"cells": [16] + [4] * rest, "origin": [5.0] + [-3.0] * rest, "stretch": [3] + [1] * rest}
    return changed(tables, **overrides)


def observed(path, times, values, **keys):
    np.savetxt(path, np.column_stack([times, values]), delimiter=",", header="t,y", comments="")
    return {"file": str(path), "time": "t", "measured": "y", **keys}


def curve(result, name, times):
    return np.interp(times, result.arrays["times"], result.arrays["series"][:, result["quantity_names"].index(name)])


def test_heads_and_discharges_give_a_conductivity_and_a_deposit_volume(tmp_path):
    truth = {"parameters__kappa": 1.4, "medium__deposit_volume": 0.007}
    times, noise = np.arange(1, 16) / 2, np.random.default_rng(0).normal(0, 1e-3, (3, 15))
    usual = thermo_fd.run(clogging(**truth))
    steep = thermo_fd.run(clogging(**truth, boundary__left__head={"value": 1.2}))
    mean = (curve(steep, "filtered", times + 0.5) - curve(steep, "filtered", times)) / 0.5
    logged = {"std": 1e-3, "residual": "log", "until": "t + 0.5", "experiment": "steep", **DISCHARGE}
    tables = [
        observed(
            tmp_path / "h.csv", times, curve(usual, "mid_head", times) + noise[0], value="head", at=[0.5], std=1e-3
        ),
        observed(tmp_path / "q.csv", times, curve(usual, "discharge", times) + noise[1], std=1e-3, **DISCHARGE),
        observed(tmp_path / "mean.csv", times, mean * np.exp(noise[2]), **logged),
    ]
    case = clogging(
        solver__compile=True,
        quantities={"held": {"integral": "v1"}},
        observations=tables,
        experiments={"steep": {"boundary": {"left": {"head": {"value": 1.2}}}}},
        estimate={"parameters": {"kappa": {"min": 0.1}, "deposit_volume1": {"min": 1e-4, "max": 0.01}}},
    )
    fit = thermo_fd.estimate(changed(case, estimate__posterior=True, estimate__effective_draws=50), tmp_path / "out")
    for name, true in (("kappa", 1.4), ("deposit_volume1", 0.007)):
        found = fit["estimates"][name]
        assert abs(found["value"] - true) < 3 * found["std"] < 0.01 * true
        assert found["posterior"]["mean"] == pytest.approx(found["value"], abs=found["std"])
    assert fit["quantity_names"] == ["held"]
    assert fit["observations"][1]["value"] == "flux of water through right"
    assert "data, through right" in fit.figures()["fit_2"].axes[0].get_legend_handles_labels()[1]


def test_any_flux_is_observed_as_its_quantity_is(tmp_path):
    """Through a well, and through a side that the case's walls would not be cut at."""
    fluxes = {
        "pumped": {"flux": "u1", "through": "pump", "cumulative": True},
        "lost": {"flux": "u1", "through": "top"},
    }
    case = aquifer(wells={"pump": {"at": [5.6, -2.5], "radius": 0.3, "rate": -1.0}})
    case = changed(case, boundary={side: case.written["boundary"][side] for side in ("left", "right")})
    times, truth = [0.1, 0.15, 0.2], thermo_fd.run(changed(case, quantities=fluxes, model__A=2.0))
    tables = [observed(tmp_path / f"{n}.csv", times, curve(truth, n, times), **keys) for n, keys in fluxes.items()]
    unknown = {"parameters": {"A1": {"min": 0.1}}, "refine": False}
    fit = thermo_fd.estimate(changed(case, observations=tables, estimate=unknown, quantities={}))
    assert fit["estimates"]["A1"]["value"] == pytest.approx(2, rel=1e-4)
    assert fit["quantity_names"] == ["mobile", "deposited"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"flux": "v1", "through": "right"}, r"observations\.0\.flux: 'v1' is not a field that moves"),
        ({"flux": "water", "through": "rihgt"}, r"observations\.0\.through: .*right"),
        ({"flux": "water"}, r"observations\.0\.through"),
        ({**DISCHARGE, "at": [1.0]}, r"observations\.0\.at: give either"),
        ({"value": "head", "at": [1.0], "through": "right"}, r"observations\.0\.through: give either"),
    ],
)
def test_a_wrong_flux_names_its_key(keys, message, tmp_path):
    with pytest.raises(thermo_fd.InputError, match=message):
        thermo_fd.check(clogging(observations=[observed(tmp_path / "q.csv", [1, 2], [1, 1], **keys)]))


def test_a_conductivity_field_is_estimated_on_a_shifted_mesh(tmp_path):
    """With κ = x − 4, a unit flux needs the head ln(3 / (x − 4))."""
    x = np.linspace(5, 6.9, 12)
    table = observed(tmp_path / "h.csv", x, np.log(3 / (x - 4)), value="head", at=["t"], std=1e-3) | {"time": 0.2}
    unknown = {"fields": {"conductivity": {"min": 0.1, "nodes": [3]}}, "refine": False}
    fit = thermo_fd.estimate(aquifer(1, boundary__left__head={"flux": 1}, observations=[table], estimate=unknown))
    assert fit["fields"]["conductivity"]["values"] == pytest.approx([1, 2, 3], rel=0.03)


def test_the_bound_counts_the_head_but_never_perturbs_it():
    result = thermo_fd.converge(clogging(time__end=2.0, data_error={"v": 0.01}, medium__deposit_volume=0.02))
    verdicts = {entry["name"]: entry for entry in result["hypotheses"]}
    for words in ("a solved flow", "clogging"):
        assert words in verdicts["the paper's model"]["detail"] and words in result["error_bound"]["gronwall"]["note"]
    assert "further sites" not in verdicts["the paper's model"]["detail"]
    assert "u1 on left" in verdicts["compatible initial data"]["detail"]
    assert "head" not in verdicts["compatible initial data"]["detail"]
    assert not result.arrays["worst_perturbations"][:, -1].any()
    assert result.arrays["space_gaps"][:, -1].all() and result.arrays["sharp"][0, 1] > 2


@pytest.mark.parametrize("uq", [{"error_bound": True}, {"gradients": True}, {"two_level": True}], ids=str)
def test_a_sweep_of_the_conductivity_gives_the_exact_discharge(uq):
    uncertain = {"conductivity": {"distribution": "uniform", "min": 2, "max": 4}}
    result = thermo_fd.uq(aquifer(1, uncertain=uncertain, uq={"error_bound": False, **uq}))
    found = result["statistics"]["discharge"]
    assert (found["mean"], found["std"]) == pytest.approx((3, 3**-0.5), rel=0.01)
    assert result.figures()


def test_a_random_conductivity_gives_its_harmonic_mean():
    field = {"distribution": "lognormal", "median": 3, "sigma": 0.2, "correlation_length": 20, "terms": 2}
    case = aquifer(1, uncertain={"conductivity": field}, uq={"error_bound": False, "gradients": True})
    found = thermo_fd.uq(case)["statistics"]["discharge"]
    assert (found["mean"], found["std"]) == pytest.approx((3 * np.exp(0.02), 0.61), rel=0.02)


def test_the_keys_of_a_plan_make_the_mesh_that_it_tried():
    case = aquifer(mesh__stretch=[20, 0.5], mesh__refine=1)
    for offer in _meshes(case)[:30:7]:
        mesh = thermo_fd.load_case(case, offer.keys).mesh
        assert mesh.points == pytest.approx(meshing.with_divisions(case.mesh, mesh.divisions).points, abs=1e-5)
        assert mesh.h == pytest.approx(offer.ratio * case.mesh.h, rel=1e-5)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_run_stores_and_draws_its_flux(dimension, tmp_path):
    thermo_fd.run(aquifer(dimension, output__paraview_every=2, medium__heat_capacity=0.7), tmp_path)
    result, exact = thermo_fd.load_result(tmp_path), np.array([3.0, 0, 0])
    assert np.allclose(result.arrays["darcy_flux"].T, exact[:dimension], atol=1e-6)
    for step in (0, 2, 4):
        piece = meshio.read(tmp_path / "paraview" / f"step_{step:08d}_0.vtu")
        assert np.allclose(piece.point_data["darcy_flux"], exact, atol=1e-6)
        assert np.allclose(piece.point_data["head"], 7 - piece.points[:, 0], atol=1e-6)
    assert (tmp_path / "flow.png").exists() and "balance of water closes" in as_text(result)
    assert {"Balance of water", "Balance of heat"} <= {table.title for table in digest(result)[1]}


def test_streamlines_follow_the_flux_on_a_logarithmic_radius():
    """The head r² − 2 z² is harmonic, and r² z is constant along its streamlines."""
    walls = {side: {"head": {"value": "x^2 - 2 * y^2"}} for side in ("left", "right", "bottom", "top")}
    mesh = {"shape": "rectangle", "size": [1.0, 1.0], "origin": [0.01, 1.0], "cells": [64, 16], "stretch": [20, 1]}
    result = thermo_fd.run(aquifer(mesh=mesh | {"axisymmetric": True}, boundary=walls, time__end=0.05))
    panel = result.figures()["flow"].axes[0]
    assert panel.get_xscale() == "log" and panel.get_xlabel() == "radius"
    lines = panel.collections[-1]
    paths = [(lines.get_transform() - panel.transData).transform(path) for path in lines.get_segments()]
    outer = [path for path in paths if path[:, 0].min() > 0.1]
    assert max(np.ptp(np.log(z)) for _, z in map(np.transpose, outer)) > 0.4
    assert max(np.ptp(np.log(r**2 * z)) for r, z in map(np.transpose, outer)) < 0.05


def test_the_stored_flux_is_that_of_the_last_step_while_the_conductivity_changes():
    result = thermo_fd.run(aquifer(1, flow__conductivity="(1 + 9 * t) / (1 + 5 * u1)"))
    assert result.arrays["darcy_flux"] == pytest.approx(result["quantities"]["discharge"], rel=1e-8)


def test_two_ranks_store_the_flux_that_one_does(tmp_path):
    keys = {"mesh.cells": [16, 8], "time.end": 0.1, "output.paraview_every": 5, "accuracy.check": False}
    options = [part for key, value in keys.items() for part in ("--set", f"{key}={value}".lower())]
    cli("run", REFERENCE / "lens.toml", "--out", tmp_path, *options, ranks=2)
    alone = thermo_fd.run(thermo_fd.load_case(REFERENCE / "lens.toml", keys))
    assert np.allclose(thermo_fd.load_result(tmp_path).arrays["darcy_flux"], alone.arrays["darcy_flux"], atol=1e-6)
    assert "darcy_flux" in meshio.read(tmp_path / "paraview" / "step_00000005_1.vtu").point_data
