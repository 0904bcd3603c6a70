"""A well's name is text, wherever it is used."""

import pytest
from support import box, changed

import thermo_fd
from thermo_fd.results.stores import released

NAMES = ["MW-1", "PW 2", "1", "B.3", "1.10", "2 west", "井 (a)", "$x$[0]"]


def with_wells(rates, **overrides):
    places = {name: 0.1 + 0.1 * k for k, name in enumerate(rates)}
    tables = {
        "mesh": box(40),
        "time": {"end": 0.1, "step": 0.05},
        "flow": {"conductivity": 1.0},
        "model": {"species": 1, "D": 0.1},
        "boundary": {"right": {"head": {"value": 0}}},
        "wells": {name: {"at": [places[name]], "radius": 0.04, "rate": rate} for name, rate in rates.items()},
        "quantities": {name: {"flux": "water", "through": name} for name in rates},
    }
    return changed(tables, **overrides)


def test_each_well_has_its_own_rate_whatever_it_is_called():
    rates = {name: 0.01 * k for k, name in enumerate(NAMES, 1)}
    result = thermo_fd.sensitivity(with_wells(rates, sensitivity__parameters=[f"{name}_rate" for name in NAMES]))
    assert result["quantities"] == pytest.approx({name: -rate for name, rate in rates.items()})
    for name in NAMES:
        assert result["gradient"][name] == pytest.approx({f"{other}_rate": -(other == name) for other in NAMES})


def test_a_name_is_not_the_difference_of_two_parameters():
    case = with_wells({"deep": 0.05, "B1-deep": 0.2})
    assert thermo_fd.run(case)["quantities"] == pytest.approx({"deep": -0.05, "B1-deep": -0.2})
    assert released.of_case(case) is None and released.of_case(with_wells({"deep": 0.05, "B1_deep": 0.2}))


def test_the_rates_of_such_wells_are_estimated_and_carried_to_a_prediction(tmp_path):
    points = [0.05, 0.15, 0.5, 0.7]
    heads = {f"h{k}": {"value": "head", "at": [x]} for k, x in enumerate(points)}
    true = thermo_fd.run(with_wells({"MW-1": 0.3, "PW 2": -0.1}, quantities=heads))["quantities"]
    data = {"x": points, "h": [head + 1e-5 * (-1) ** k for k, head in enumerate(true.values())]}
    case = with_wells(
        {"MW-1": 0.1, "PW 2": -0.2},
        observations=[{"data": data, "time": 0.1, "measured": "h", "value": "head", "at": ["x"], "std": 1e-5}],
        estimate={"parameters": {"MW-1_rate": {"min": 0, "max": 1}, "PW 2_rate": {"min": -1, "max": 0}}},
        uq={"fit": str(tmp_path), "error_bound": False},
    )
    estimates = thermo_fd.estimate(case, tmp_path)["estimates"]
    assert [entry["value"] for entry in estimates.values()] == pytest.approx([0.3, -0.1], abs=0.002)
    assert thermo_fd.uq(case)["statistics"]["PW 2"]["mean"] == pytest.approx(0.1, abs=0.002)


def test_a_name_that_may_have_lost_a_zero_needs_quotes():
    rates, asked = {"1.1": 0.1, "1.10": 0.2}, {"q": {"flux": "water", "through": 1.10}}
    with pytest.raises(thermo_fd.InputError, match="quantities.q.through: .* Write it in quotes"):
        with_wells(rates, quantities=asked)
    assert with_wells({"1.1": 0.1}, quantities=asked).quantities["q"].through == "1.1"
