import json

import numpy as np
import pytest
from support import changed, cli, reference_case

import thermo_fd
from thermo_fd import InputError

SPEED, D, POROSITY = 1.0, 0.01, 0.4
# A Gaussian cloud that drifts down a long column, and is far from both ends.
CLOUD = {
    "parameters": {"speed": SPEED},
    "mesh": {"shape": "interval", "size": [4], "cells": [400]},
    "time": {"end": 1.5, "step": 0.01, "scheme": "bdf2"},
    "medium": {"porosity": POROSITY},
    "model": {"species": 1, "D": D, "velocity": ["speed"]},
    "initial": {"u": "exp(-(x - 1)^2 / 0.08)"},
    "boundary": {"left": {"u": {"inflow": 0}}, "right": {"u": "outflow"}},
}


def cloud(x, t, speed=SPEED, diffusivity=D):
    """The concentration, and the flux."""
    variance, offset = 0.04 + 2 * diffusivity * t, x - 1 - speed * t
    u = np.sqrt(0.04 / variance) * np.exp(-(offset**2) / (2 * variance))
    return u, POROSITY * u * (speed + diffusivity * offset / variance)


def test_peaks_and_the_flux_through_a_plane_lie_within_their_error_bars():
    port, times = {"flux": "u1", "at": [2.003]}, np.linspace(0, 1.5, 30001)
    quantities = {"peak": {"value": "u1", "at": [2.003], "time": "peak"}, "flux": port | {"time": 0.8}}
    quantities |= {"peak flux": port | {"time": "peak"}, "passed": port | {"cumulative": True}}
    u, flux = cloud(2.003, times)
    exact = {
        "peak": u.max(),
        "flux": cloud(2.003, 0.8)[1],
        "peak flux": flux.max(),
        "passed": np.trapezoid(flux, times),
    }
    result = thermo_fd.run(changed(CLOUD, quantities=quantities))
    for name, value in exact.items():
        assert abs(result["quantities"][name] - value) < result["quantity_errors"][name]["value"] < 0.02 * value, name
    assert not result.warnings


@pytest.mark.parametrize("speed", [0.9, 0.903, 0.906])
def test_the_gradient_of_a_peak_does_not_depend_on_where_the_steps_fall(speed):
    """The greatest of the steps' own values would have a gradient that swings by over its own size."""
    case = changed(CLOUD, parameters__speed=speed, quantities={"peak": {"value": "u1", "at": [2], "time": "peak"}})
    found = thermo_fd.sensitivity(changed(case, accuracy__check=False, time__step=0.005))["gradient"]["peak"]
    faster, slower = (cloud(2, np.linspace(0, 1.5, 300001), speed + d)[0].max() for d in (1e-3, -1e-3))
    assert found["speed"] == pytest.approx((faster - slower) / 2e-3, rel=0.03)


def test_a_peak_may_be_at_the_start_at_a_jump_below_zero_or_after_undefined_values():
    quantities = {
        "start": {"value": "u1", "at": [1], "time": "peak"},
        "jump": {"value": "pulse(t, 0.2, 0.5) * (1 - t / 100)", "at": [1], "time": "peak"},
        "negative": {"value": "-2 - (t - 0.3333)^2", "at": [1], "time": "peak"},
        "late": {"value": "sqrt(0.5 - u1)", "at": [1], "time": "peak"},
        "never": {"value": "sqrt(-1 - u1)", "at": [1], "time": "peak"},
    }
    result = thermo_fd.run(changed(CLOUD, quantities=quantities, accuracy__check=False))
    *found, never = result["quantities"].values()
    assert found == pytest.approx([1, 0.998, -2, 0.5**0.5], abs=2e-4) and found[2] == pytest.approx(-2, abs=1e-12)
    assert never is None and any("never" in warning for warning in result.warnings)


@pytest.mark.parametrize(("name", "field"), [("straining", "u1"), ("salt_release", "salt"), ("clogging", "water")])
def test_a_plane_at_an_end_has_the_flux_of_that_wall(name, field):
    length = float(reference_case(name).mesh.points.max())
    places = {
        "left": {"through": "left"},
        "first": {"at": [0]},
        "right": {"through": "right"},
        "last": {"at": [length]},
    }
    quantities = {key: {"flux": field, "cumulative": True, **place} for key, place in places.items()}
    case = reference_case(name, quantities=quantities, sensitivity={})
    found = thermo_fd.Simulation(case).solve().quantities
    assert [found["first"], found["last"]] == pytest.approx([-found["left"], found["right"]], rel=1e-6)


def test_steady_heat_passes_every_ring_around_a_well_alike():
    """θ = ln x / ln 2 by conduction alone, so −2π K / ln 2 passes each ring."""
    case = changed(
        {"time": {"end": 50, "step": 1}, "model": {"species": 1, "D": 1, "K": 0.5}},
        mesh={"shape": "interval", "size": [1], "origin": [1], "cells": [40], "stretch": [3], "axisymmetric": True},
        boundary={"left": {"theta": {"value": 0}}, "right": {"theta": {"value": 1}}},
        quantities={str(x): {"flux": "theta", "at": [x]} for x in (1, 1.003, 1.37, 2)},
    )
    found = thermo_fd.Simulation(case).solve().quantities
    assert list(found.values()) == pytest.approx([-np.pi / np.log(2)] * 4, rel=1e-4)


def test_both_are_the_same_on_three_ranks(tmp_path):
    quantities = '{peak={integral="-(x - 2)^2 * u1", time="peak"}, port={flux="u1", at=[1.335], time="peak"}}'
    settings = [f"quantities={quantities}", "mesh.cells=[30]", "mesh.size=[4]", "accuracy.check=false"]
    arguments = [thermo_fd.example("column"), *(part for setting in settings for part in ("--set", setting))]
    for ranks in (1, 3):
        cli("sensitivity", *arguments, "--out", tmp_path / str(ranks), ranks=ranks)
    one, three = (json.loads((tmp_path / name / "summary.json").read_text()) for name in "13")
    assert three["quantities"] == pytest.approx(one["quantities"], rel=1e-8)
    assert three["gradient"]["port"] == pytest.approx(one["gradient"]["port"], rel=1e-6)


@pytest.mark.parametrize(
    ("quantity", "words"),
    [
        ({"flux": "u1", "at": [5]}, "quantities.q.at.*outside"),
        ({"flux": "u1", "at": [1], "through": "left"}, "quantities.q: write"),
        ({"integral": "u1", "time": "Peak"}, 'quantities.q.time.*"peak"'),
    ],
)
def test_a_slip_is_named(quantity, words):
    with pytest.raises(InputError, match=words):
        changed(CLOUD, quantities={"q": quantity})


def test_a_plane_needs_a_column():
    with pytest.raises(InputError, match="quantities.q.at.*1D"):
        reference_case(quantities={"q": {"flux": "u1", "at": [0.5, 0.5]}})


def test_a_fit_reads_the_flux_at_a_side_port():
    times = np.linspace(0.5, 1.5, 21)
    rows = {"t": times, "flux": cloud(2, times, speed=1.05)[1]}
    port = {"data": rows, "time": "t", "measured": "flux", "flux": "u1", "at": [2]}
    case = changed(CLOUD, observations=[port], estimate={"parameters": {"speed": {"min": 0.5}}, "refine": False})
    assert thermo_fd.estimate(case)["estimates"]["speed"]["value"] == pytest.approx(1.05, rel=2e-3)


def test_a_peak_is_judged_over_its_whole_history_and_says_if_it_has_not_come():
    quantities = {name: {"value": "u1", "at": [x], "time": "peak"} for name, x in (("plateau", 0.1), ("ahead", 2.7))}
    feed = {"value": "pulse(t, 0.2, 1.2)"}
    result = thermo_fd.run(changed(CLOUD, quantities=quantities, boundary__left__u=feed, time__step=0.02))
    assert result["quantities"]["plateau"] == pytest.approx(1, abs=0.01)
    assert [doubt.key for doubt in result.doubts if "still rising" in doubt.text] == ["quantities.ahead"]
    assert result["quantity_errors"]["plateau"]["worst_time"] < 0.4


def test_a_simulation_gives_the_peak_so_far():
    case = changed(CLOUD, quantities={"top": {"value": "u1", "at": [2], "time": "peak"}}, accuracy__check=False)
    early, last = thermo_fd.Simulation(case).solve(time=[0.8, 1.5])
    assert last.quantities == pytest.approx(thermo_fd.run(case)["quantities"])
    assert early.quantities["top"] == pytest.approx(cloud(2, 0.8)[0], rel=0.02)
