"""sum(...), and data that are given for each whole size."""

import numpy as np
import pytest
from sized import MONOMERS, sized_column, vessel
from support import box, column, said

import thermo_fd
from thermo_fd.model.evaluation import evaluate_at

WHOLE = np.arange(1.0, 10**6 + 1)


def initial(case, **values):
    entries, values = case.families["u"].initial, {**case.parameters, **values}
    return np.array([evaluate_at(case, entry, case.mesh.points[:1], values, 0.0)[0] for entry in entries])


@pytest.mark.parametrize(
    ("formula", "exact"),
    [
        ("exp(-i / m) / i", np.exp(-WHOLE / 5000) / WHOLE),
        ("3 * pulse(i, 12344.5, 12345.5) + step(1.5 - i)", 3.0 * (WHOLE == 12345) + (WHOLE == 1)),
        ("exp(-(log(i / m) / 1e-4)^2)", np.exp(-((np.log(WHOLE / 5000) / 1e-4) ** 2))),
        ("pulse(i^(1/3), 70.001, 70.003)", 1.0 * (abs(np.cbrt(WHOLE) - 70.002) < 0.001)),
        ("(1 + cos(pi * i)) * exp(-i / 40)", 2.0 * (WHOLE % 2 == 0) * np.exp(-WHOLE / 40)),
        ("exp(-i / m) / sum(i * exp(-i / m))", np.exp(-WHOLE / 5000) / (WHOLE @ np.exp(-WHOLE / 5000))),
        ("exp(-i / (m + 100 * x))", np.exp(-WHOLE / 5000)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_data_are_gathered_as_all_the_whole_sizes_would_be(formula, exact):
    case = sized_column(parameters__m=5000, initial__u=formula, sizes={"largest": 1e6, "per_doubling": 3})
    sizes = case.classes.sizes
    places = np.interp(WHOLE, sizes, np.arange(len(sizes)))
    rows, upper = np.divmod(places, 1)
    shared = sum(np.bincount(rows.astype(int) + k, w * exact, len(sizes) + 1) for k, w in enumerate([1 - upper, upper]))
    assert initial(case) == pytest.approx(shared[:-1], rel=1e-7, abs=1e-9 * shared.max())


def test_data_reach_far_past_a_million_and_follow_their_parameters():
    case = vessel(parameters={"m": 1e10}, initial__u="exp(-i / m) / m^2", sizes__largest=1e13, aggregation__rate=0)
    result = thermo_fd.sensitivity(thermo_fd.load_case(case, {"time.step": 0.5, "sensitivity.parameters": ["m"]}))
    assert result["quantities"]["number"] == pytest.approx(1e-10, rel=1e-8, abs=0)
    assert result["normalised"]["number"]["m"] == pytest.approx(-1)
    assert initial(case, m=3e8) @ case.classes.sizes == pytest.approx(1)


def test_a_feature_that_moves_out_of_the_rules_reach_is_refused():
    narrow = vessel(parameters={"m": 5000}, initial__u="exp(-(i - m)^2 / 8)", aggregation__rate=0)
    with pytest.raises(thermo_fd.InputError, match=r"initial\.u: it changes too sharply"):
        thermo_fd.Simulation(narrow).solve({"m": 7777.0})
    with pytest.raises(thermo_fd.InputError, match=r"'m' sets a jump in size in initial\.u"):
        vessel(parameters={"m": 5000}, initial__u="step(m - i)", sensitivity={"parameters": ["m"]})


@pytest.mark.parametrize(
    "source", [f"{MONOMERS} * 2 + exp(-i / 50) - 3 * u", "3 * (exp(-i / 50) / 3 - u) + 2 * step(1.5 - i)"]
)
def test_a_source_with_its_own_field_means_the_same_in_wide_classes(source):
    case = vessel(source={"u": source}, initial={}, aggregation__rate=0, sizes__per_doubling=1, time__step=0.002)
    fed = 2 + WHOLE @ np.exp(-WHOLE / 50)
    assert thermo_fd.run(case)["quantities"]["mass"] == pytest.approx(fed * (1 - np.exp(-3)) / 3, rel=1e-4)


@pytest.mark.parametrize("species", [3, 9])
def test_sums_equal_their_terms_written_out(species):
    def terms(pattern):
        return "(" + " + ".join(pattern.replace("#", str(i)) for i in range(1, species + 1)) + ")"

    def solved(total):
        mean = f"{total('# * u#')} / (1 + {total('u#')})"
        keys = {
            "model": {"species": species, "D": 0.2, "velocity": 1, "A": f"i / (1 + {total('#^0.5 * v#')})"},
            "definitions": {"mean": mean},
            "aggregation": {"kernel": f"(i + j) / {total('df * #')} / (1 + {total('u#')})"},
            "quantities": {
                "spread": {"integral": total("(# - mean)^2 * u#")},
                "nested": {"value": total(f"v# * {total('# * u#')}"), "at": [0.3]},
            },
            "time__step": 0.05,
        }
        return thermo_fd.run(sized_column(without=["sizes"], **keys))["quantities"]

    written = solved(terms)
    assert min(written.values()) > 1e-3
    assert solved(lambda pattern: f"sum({pattern.replace('u#', 'u').replace('v#', 'v').replace('#', 'i')})") == (
        pytest.approx(written, rel=1e-12)
    )


def test_a_users_own_names_win():
    own = {"parameters": {"sum": 2, "T": 300}, "definitions": {"B": "sum * T"}, "time__step": 0.25}
    result = thermo_fd.run(vessel(**own, quantities={"q": {"value": "B * sum(sum * i * u)"}}, aggregation__rate=0.1))
    assert result["quantities"]["q"] == pytest.approx(1200)
    assert (
        column(estimate={}, curves={"sum": {"points": [[0, 1], [1, 3]]}}, model__A="sum(0.5)")
        .coefficients["A"][0]
        .evaluate({})
        == 2
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model__species": 3}, "model.species: give either this or"),
        ({"model__A": [1, 2]}, "model.A: with .sizes., give one number"),
        ({"aggregation__kernel": [[1]]}, "not a matrix"),
        ({"aggregation__kernel": "(i + j)^sum(u)"}, "may only be in a factor with no i or j"),
        ({"aggregation__kernel": "sum(i * j)"}, "j cannot be used inside sum"),
        ({"sizes__largest": 2.5}, "sizes.largest: expected a whole number"),
        ({"sizes__per_doubling": 200}, "sizes.per_doubling: .* classes is above the limit"),
        ({"quantities__q": {"value": "u8"}}, "Size 8 is not a class of its own"),
        ({"definitions__big": "u9"}, "Size 9 is not a class of its own"),
        ({"model__A": 1, "model__B": "A1"}, "one parameter 'A' serves every size"),
        ({"parameters__v": 1, "quantities__q": {"value": "sum(i * v)"}}, "v is your parameter and not the field"),
        ({"initial__u": "1 / sum(u)"}, "initial.u: .* 'u' is not known here"),
        ({"initial__u": "x"}, "'x' is not known here"),
        ({"initial__u": "log(5 - i)"}, "initial.u: the expression is undefined"),
        (
            {"mesh": box(4), "model__D": 1, "quantities": {"q": {"flux": "sum(u^2)", "through": "left"}}},
            "must be proportional to u",
        ),
        ({"mesh": {"shape": "vessel", "cells": [4]}}, "mesh.cells: a vessel is well mixed"),
        ({"model__velocity": 1}, "mesh: it is required"),
    ],
)
def test_bad_input_names_its_key(keys, message):
    with pytest.raises(thermo_fd.InputError, match=message):
        vessel(**keys)


@pytest.mark.parametrize(
    "keys",
    [{"initial__u": "qq"}, {"model__A": "qq"}, {"definitions__d": "qq"}, {"definitions__d": "i", "model__K": "d"}],
)
def test_no_hint_offers_the_packages_own_names(keys):
    with pytest.raises(thermo_fd.InputError) as caught:
        thermo_fd.load_case(thermo_fd.example("filter_run"), {key.replace("__", "."): v for key, v in keys.items()})
    assert "Choose from" in str(caught.value)
    assert "_free_share" not in str(caught.value)


def test_data_that_the_largest_size_cuts_are_told():
    assert said(thermo_fd.check(vessel(initial__u=1)), "initial.u", "every whole size")
    assert said(thermo_fd.check(vessel(initial__u="exp(-i / 5e5)")), "initial.u", "41% of its mass")
    assert said(thermo_fd.check(vessel(initial__u="pulse(i, 2e6, 2e6 + 1)")), "initial.u", "100% of its mass")
    for formula in ("exp(-i / 5e4)", "pulse(i, 1e6 - 0.5, 1e6 + 0.5)", "i^-4"):
        assert not thermo_fd.check(vessel(initial__u=formula)).warnings


def test_formulas_that_the_classes_cannot_follow_are_told():
    def warned(formula, **keys):
        return thermo_fd.check(vessel(quantities={"q": {"value": formula}}, **keys)).warnings

    assert "has no limit" in warned("sum(u^2)")[0]
    assert "model.A: a species' own field" in warned("u1", model__A="1 - v")[0]
    assert "between two classes" in warned("sum(u * pulse(i, 99.5, 100.5))")[0]
    assert not warned(
        "sum(u * pulse(i, 2.5, 3.5)) + sum(i * (u + v) * step(i - 100))", medium__sorbed="i * u / (1 + sum(u))"
    )


def test_the_error_bar_covers_a_threshold_in_size():
    limits = [70, 81, 95, 97, 111, 113, 127, 129, 159]
    above = {f"above_{size}": {"value": f"sum(u * step(i - {size}))"} for size in limits}
    result = thermo_fd.run(
        vessel(time__end=200, time__step=0.5, time__grading=6, quantities=above, accuracy={}, sizes__largest=4096)
    )
    for size, name in zip(limits, above, strict=True):
        exact = (100 / 101) ** (size - 1) / 101
        assert abs(result["quantities"][name] - exact) < result["quantity_errors"][name]["value"]
