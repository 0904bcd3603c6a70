"""One seeded case, with a thin layer, a short slug and a peak, is stated in two ways. The answers must agree."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from support import changed

import thermo_fd

SEEDS = range(4)


def drawn(seed):
    rng = np.random.default_rng(seed)

    def decades(low, high):
        return float(10 ** rng.uniform(low, high))

    return SimpleNamespace(
        layer=rng.uniform(0.3, 0.7),
        thickness=decades(-3, -1),
        tightness=decades(-2, -0.5),
        start=rng.uniform(0.05, 0.3),
        duration=decades(-2.7, -0.7),
        rate=decades(-1, 0),
        probe=rng.uniform(0.1, 0.9),
        when=rng.uniform(0.6, 1.1),
        cells=int(rng.integers(40, 90)),
        steps=int(rng.integers(80, 200)),
        scheme=str(rng.choice(["euler", "bdf2"])),
    )


def column(d, length=1.0, time=1.0, datum=0.0, axis=None):
    """With these units of length and time. With an `axis` it is a strip along that one."""
    along, speed = axis or "x", length / time
    inlet, outlet, *sides = ("left", "right", "bottom", "top") if along == "x" else ("bottom", "top", "left", "right")

    def per_axis(own, across):
        return [own] if axis is None else [own, across][:: 1 if along == "x" else -1]

    layer = f"pulse({along}, {d.layer * length}, {(d.layer + d.thickness) * length})"
    slug = f"pulse(t, {d.start * time}, {(d.start + d.duration) * time}) / {d.duration}"
    point = per_axis(d.probe * length, 0.37 * length)
    return {
        "mesh": {"shape": "rectangle" if axis else "interval", "size": per_axis(length, length)}
        | {"cells": per_axis(d.cells, 2)},
        "time": {"end": 1.5 * time, "step": 1.5 * time / d.steps, "scheme": d.scheme},
        "flow": {"conductivity": f"{speed} * (1 - {1 - d.tightness} * {layer})"},
        "medium": {"porosity": 0.4, "dispersivity": 0.05 * length, "heat_capacity": 0.7},
        "model": {"species": 1, "A": d.rate / time, "K": 0.05 * length * speed},
        "initial": {"theta": datum},
        "boundary": {
            inlet: {"head": {"flux": 0.4 * speed}, "u": {"inflow": slug}, "theta": {"inflow": datum + 2}},
            outlet: {"head": {"value": datum}, "u": "outflow"},
            **{side: {"u": "no-flux"} for side in sides if axis},
        },
        "quantities": {
            "head": {"value": "head", "at": per_axis(0.13 * length, 0.37 * length)},
            "warmth": {"value": "theta", "at": point, "time": d.when * time},
            "seen": {"value": "u1", "at": point, "time": d.when * time},
            "top": {"concentration": "u1", "through": outlet, "time": "peak"},
            "logs": {"formula": "-log10(top)"},
        },
    }


@cache
def plain(seed):
    return thermo_fd.run(column(drawn(seed)))


def assert_agree(first, second, converted=None, names=None):
    """`converted` has the factor and the offset that take a quantity from the first statement to the second."""
    for name in names or first["quantities"]:
        factor, offset = (converted or {}).get(name, (1, 0))
        gap = abs(first["quantities"][name] * factor + offset - second["quantities"][name])
        bars = first["quantity_errors"][name]["value"] * factor + second["quantity_errors"][name]["value"]
        assert gap <= bars + 1e-9 * abs(second["quantities"][name]), name


def assert_same_errors(first, second, factors=None):
    for name, error in first["quantity_errors"].items():
        factor = (factors or {}).get(name, 1)
        for key in ("value", "greatest"):
            assert second["quantity_errors"][name][key] == pytest.approx(error[key] * factor, rel=0.02), name
    assert [doubt.key for doubt in first.doubts] == [doubt.key for doubt in second.doubts]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_head_behind_a_thin_layer_is_within_its_bar(seed):
    d, result = drawn(seed), plain(seed)
    exact = 0.4 * (0.87 + d.thickness * (1 / d.tightness - 1))
    assert abs(result["quantities"]["head"] - exact) <= result["quantity_errors"]["head"]["value"]


@pytest.mark.parametrize("seed", SEEDS)
def test_in_other_units(seed):
    other = thermo_fd.run(column(drawn(seed), length=250.0, time=86400.0))
    assert_agree(plain(seed), other, {"head": (250, 0)})
    assert_same_errors(plain(seed), other, {"head": 250})


@pytest.mark.parametrize("seed", SEEDS)
def test_with_another_datum(seed):
    other = thermo_fd.run(column(drawn(seed), datum=293.15))
    assert_agree(plain(seed), other, dict.fromkeys(("head", "warmth"), (1, 293.15)))
    assert_same_errors(plain(seed), other)


@pytest.mark.parametrize("seed", SEEDS)
def test_with_the_pulse_and_the_layer_as_steep_curves(seed):
    d = drawn(seed)

    def steep(start, width, outside, inside):
        places = start + width * np.array([-1e-3, 1e-3, 1 - 1e-3, 1 + 1e-3])
        return {"points": np.column_stack([places, [outside, inside, inside, outside]]).tolist()}

    curves = {
        "slug": steep(d.start, d.duration, 0, 1 / d.duration),
        "rock": steep(d.layer, d.thickness, 1, d.tightness),
    }
    case = changed(column(d), curves=curves, flow__conductivity="rock(x)", boundary__left__u={"inflow": "slug(t)"})
    assert_agree(plain(seed), thermo_fd.run(case), names=["head", "warmth", "seen", "top"])


@pytest.mark.parametrize("seed", SEEDS)
def test_with_the_feed_in_a_well(seed):
    d = drawn(seed)
    feed = f"1 + exp(-((t - {d.start}) / {d.duration / 4})^2) / {d.duration}"
    passed = {"passed": {"flux": "u1", "through": "right", "cumulative": True}}
    at_the_wall = changed(column(d), boundary__left__u={"inflow": feed}, quantities=passed, model__A=0, time__end=4.5)
    well = {"at": [0], "radius": 1.5 / d.cells, "rate": 0.4, "u": feed, "theta": 2}
    in_a_well = changed(at_the_wall, boundary__left={"u": "no-flux"}, wells={"w": well})
    results = list(map(thermo_fd.run, (at_the_wall, in_a_well)))
    assert_agree(*results)
    for result in results:
        exact = 0.4 * (4.5 - 1 + np.sqrt(np.pi) / 4)
        assert abs(result["quantities"]["passed"] - exact) <= result["quantity_errors"]["passed"]["largest"]


@pytest.mark.parametrize("seed", SEEDS[:2])
def test_with_the_axes_swapped(seed):
    along_x, along_y = (thermo_fd.run(column(drawn(seed), axis=axis)) for axis in "xy")
    assert_agree(along_x, along_y)
    assert_agree(plain(seed), along_y)


@pytest.mark.parametrize("seed", SEEDS)
def test_through_a_simulation(seed):
    solved = thermo_fd.Simulation(column(drawn(seed))).solve().quantities
    assert solved == pytest.approx(plain(seed)["quantities"], rel=1e-9)
