"""A name either varies wherever it is used, or is refused with the key that fixes it."""

import re

import numpy as np
import pytest
from support import FAULTS, box, changed

import thermo_fd
from thermo_fd import InputError
from thermo_fd.model.formulas.parser import parse
from thermo_fd.model.formulas.separation import separated
from thermo_fd.results.stores import fingerprint, released

UNIFORM = {"distribution": "uniform", "min": 0.9, "max": 1.1}
DATA = {"data": {"t": [0.1, 0.2], "c": [0.3, 0.4]}, "time": "t", "measured": "c", "value": "u1", "at": [0.5]}
FIELD = {"distribution": "lognormal", "median": 0.5, "sigma": 0.2, "correlation_length": 0.4}
CASE = {
    "parameters": {"a": 1.0},
    "mesh": box(10) | {"origin": [-0.1]},
    "time": {"end": 0.2, "step": 0.05},
    "curves": {"feed": {"points": [[0.01, 0.5], [0.13, 0.8]]}},
    "flow": {"conductivity": 0.7},
    "wells": {"w": {"at": [0.3], "radius": 0.15, "rate": 0.4, "u": "feed(t)"}},
    "model": {"species": 1, "D": 1, "A": 1, "B": 1, "decay": 0.2},
    "boundary": {"right": {"head": {"value": 0.3}, "u": "outflow"}},
    "quantities": {"q": {"value": "u1 + head", "at": [0.4], "time": 0.15}},
    "uncertain": {"A1": FIELD, "B1": {"distribution": "normal", "mean": 0.2, "std": 0.01}},
    "uq": {"thresholds": {"q": 0.3}},
    "observations": [DATA | {"detection_limit": 0.01}],
    "estimate": {"parameters": {"D1": {"min": 0.01, "max": 1.9}}, "fields": {"A1": {"prior": FIELD}}},
}


def fractions(value, path=()):
    """The path to each number in some tables that is not a whole one."""
    if isinstance(value, dict | list) and path[-1:] != ("data",):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from fractions(item, (*path, key))
    elif isinstance(value, float) and not value.is_integer():
        yield path, value


@pytest.mark.parametrize(("path", "number"), list(fractions(CASE)), ids=str)
def test_a_parameter_in_any_key_varies_or_is_refused_with_that_key(path, number):
    key = ".".join(map(str, path))
    if path[0] == "observations" and "at" in path:
        with pytest.raises(InputError, match="observations.0.at.0.: the data cannot depend on 'a'"):
            thermo_fd.check(changed(CASE, **{key: f"{number} * a", "estimate.parameters.a": {}}))
        return
    written = changed(CASE, **{key: f"{number} * a"})
    asks = {"uncertain": "uncertain.a", "uq": "uncertain.a"}.get(path[0], "estimate.parameters.a")
    try:
        changed(written, **{asks: UNIFORM if asks == "uncertain.a" else {}})
    except InputError as error:
        assert "'a' sets " + re.sub(r"(\.\d)+$", "", key) in str(error)
    else:
        varied = thermo_fd.Simulation(written).solve({"a": 1.5}).quantities["q"]
        again = thermo_fd.Simulation(changed(written, parameters__a=1.5)).solve().quantities["q"]
        assert varied == pytest.approx(again, rel=1e-12) != thermo_fd.Simulation(written).solve().quantities["q"]


def test_an_uncertain_median_is_refused():
    with pytest.raises(InputError, match="'mid' sets uncertain.conductivity.median, which is fixed"):
        thermo_fd.load_case(FAULTS / "uncertain_median.toml")


def test_a_name_may_be_in_its_own_distribution_and_in_that_of_another_analysis():
    own = {"distribution": "normal", "mean": "a", "std": "0.1 * a"}
    assert changed(CASE, uncertain__a=own, estimate__parameters__a={"min": "a / 2"}).variable_parameters()[0] == "a"
    assert changed(CASE, uncertain__B1__mean="0.2 * a", estimate__parameters__a={}).variable_parameters()[0] == "a"


def test_the_prior_of_each_experiments_value_cannot_follow_its_conditions():
    data = {"run": ["x", "y"], "guess": [1, 2], "t": [0.1, 0.2], "c": [0.3, 0.4]}
    prior = {"distribution": "lognormal", "median": "a", "sigma": 0.1}
    source = DATA | {"data": data, "by": "run", "set": {"a": "guess"}}
    case = changed(CASE, observations=[source], estimate={"parameters": {"B1": {"each": True, "prior": prior}}})
    with pytest.raises(InputError, match="estimate.parameters.B1.prior.median: it is fixed for all experiments"):
        thermo_fd.check(case)


def fed(curve, **overrides):
    tables = {
        "parameters": {"a": 0.5, "b": 0.5},
        "mesh": {"shape": "vessel"},
        "time": {"end": 3, "step": 0.07, "scheme": "bdf2"},
        "model": {"species": 1},
        "curves": {"feed": curve},
        "source": {"u": "feed(t)"},
        "quantities": {"total": {"value": "u1"}},
    }
    return changed(tables, **overrides)


STEPS = {"points": [[0, "a"], [1, "b"], [2, "0.5 + 3 * a * b"]], "interpolation": "step"}


def test_steps_land_on_the_jumps_of_a_curve_whose_values_are_equal_only_at_first():
    simulation = thermo_fd.Simulation(case := fed(STEPS))
    assert simulation.solve({"a": 2.0, "b": 0.1}).quantities["total"] == pytest.approx(2 + 0.1 + 1.1, rel=1e-12)
    assert thermo_fd.sensitivity(case)["gradient"]["total"]["a"] == pytest.approx(1 + 1.5, rel=1e-12)
    assert released.of_case(case) is None and released.of_case(changed(case, parameters__a=0.4))
    assert fingerprint(case) != fingerprint(changed(case, curves__feed__points__0__1="b"))


def test_the_values_of_a_curve_are_estimated():
    t = np.linspace(0.25, 3, 12)
    total = np.where(t < 2, 0.2 * t + 0.25 * t**2, 1.4 + 1.2 * (t - 2)) + 1e-4 * np.sin(40 * t)
    source = {"data": {"t": t, "c": total}, "time": "t", "measured": "c", "value": "u1"}
    case = fed({"points": [[0, "a"], [2, "b"]]}, observations=[source], estimate__parameters={"a": {}, "b": {}})
    estimates = thermo_fd.estimate(changed(case, time__step=0.01))["estimates"]
    assert [estimates[name]["value"] for name in "ab"] == pytest.approx([0.2, 1.2], abs=0.002)


def test_a_long_table_with_a_gain_and_a_blank_has_two_terms_and_a_gradient():
    t = np.linspace(0, 3, 5000)
    logged = {"data": {"t": t, "c": 1 + np.sin(t)}, "x": "t", "y": "a * (c - b)"}
    listed = {"points": [[x, f"a * ({1 + np.sin(x)} - b)"] for x in t[::5]]}
    for case in map(fed, (logged, listed)):
        assert len(case.vocabulary.curves["feed"].terms) == 2
        gradient = thermo_fd.sensitivity(changed(case, accuracy__check=False))["gradient"]["total"]
        assert [gradient[name] for name in "ab"] == pytest.approx([2.5 - np.cos(3), -1.5], rel=5e-3)


@pytest.mark.parametrize(
    ("curve", "key"),
    [
        ({"data": {"t": [0, 1], "c": [1, 2]}, "x": "t", "y": "c^a"}, "y"),
        ({"data": {"t": [0, 1], "c": [1, 2]}, "x": "t - a", "y": "c"}, "x"),
        ({"data": {"t": [0, 1], "c": [1, 2]}, "x": "t", "y": "c", "where": "c > a"}, "where"),
        ({"points": [[k, f"exp(-a * {k})"] for k in range(300)]}, "points"),
    ],
)
def test_a_curve_that_cannot_follow_a_parameter_fixes_it(curve, key):
    with pytest.raises(InputError, match=f"'a' sets curves.feed.{key}, which is fixed"):
        fed(curve, uncertain={"a": UNIFORM})


def test_data_cannot_depend_on_an_unknown_through_a_curve():
    source = {"data": {"t": [1, 2], "c": [1, 2]}, "time": "t", "measured": "c / feed(t)", "value": "u1"}
    with pytest.raises(InputError, match="the data cannot depend on 'a'"):
        thermo_fd.check(fed(STEPS, observations=[source], estimate__parameters__a={}))


def test_the_terms_of_a_formula_add_up_to_it():
    rng, count = np.random.default_rng(0), 0

    def drawn(depth):
        if depth == 0 or rng.random() < 0.2:
            return str(rng.choice(["a", "b", "c", "d", "2.5"]))
        form = rng.choice(["({} + {})", "({} - {})", "({} * {})", "({} / (3 + {}^2))", "({} / a + sin({}))"])
        return form.format(drawn(depth - 1), drawn(depth - 1))

    for _ in range(300):
        formula, columns = parse(drawn(3), "abcd", "y"), {"c": rng.random(3), "d": rng.random(3)}
        if (terms := separated(formula, "ab", columns)) is not None:
            values, count = {"a": 0.5 + rng.random(), "b": rng.random()}, count + 1
            total = sum(factor.evaluate(values) * array for factor, array in terms.items())
            assert total == pytest.approx(formula.evaluate(values | columns))
    assert count > 150
