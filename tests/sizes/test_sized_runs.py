"""Runs with size classes, against closed forms, whole sizes and the reference."""

import json

import numpy as np
import pytest
from sized import FRACTAL, MONOMERS, sized_column, vessel
from support import REFERENCE, changed, said, taylor_rates, write_table

import thermo_fd


def test_the_fractal_batch_matches_all_its_whole_sizes():
    result = thermo_fd.sensitivity(REFERENCE / "fractal_batch.toml")
    truth = json.loads((REFERENCE / "fractal_batch.json").read_text())
    assert result["accuracy"]["met"]
    assert result["accuracy"]["set"]["sizes.per_doubling"] > 4
    assert not result.warnings
    for name, value in truth["quantities"].items():
        error = result["quantity_errors"][name]
        assert abs(result["quantities"][name] - value) <= error["value"] + 1e-12 < 0.01 * value
        assert error["value"] == pytest.approx(error["space"] + error["time"] + error["sizes"])
        assert result["gradient"][name] == pytest.approx(truth["gradient"][name], rel=0.03, abs=1e-10)


@pytest.mark.parametrize(
    ("kernel", "end", "number", "second"), [("constant", 2000, 1 / 1001, 2001), ("additive", 3, np.exp(-3), np.exp(6))]
)
def test_closed_forms_are_met_at_second_order_and_within_the_error_bar(kernel, end, number, second):
    time = {"end": end, "step": end / 600, "scheme": "bdf2", "grading": 10}
    keys = {"time": time, "aggregation__kernel": kernel, "accuracy": {}}
    results = [thermo_fd.run(vessel(**keys, sizes__per_doubling=count)) for count in (4, 8)]
    errors = [result["quantities"]["second"] - second for result in results]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)
    for result, error in zip(results, errors, strict=True):
        assert error < result["quantity_errors"]["second"]["sizes"] < 2.2 * error
        assert result["quantities"]["number"] == pytest.approx(number, rel=2e-4)
        assert result["quantities"]["mass"] == pytest.approx(1, abs=1e-11)
        assert result.warnings == said(result, "The size classes give most of it")
        assert bool(result.warnings) == (error > 0.03 * second)


def test_a_column_matches_300_whole_sizes_and_keeps_its_mass(tmp_path):
    whole = thermo_fd.run(sized_column(without=["sizes"], model__species=300))
    result = thermo_fd.run(sized_column(sizes__per_doubling=6, accuracy={}), tmp_path)
    for name, value in whole["quantities"].items():
        assert abs(result["quantities"][name] - value) < min(0.01 * value, result["quantity_errors"][name]["sizes"])
    assert result["mass_balance"]["closure"] < 1e-12
    assert result["mass_balance"]["in"] == pytest.approx(whole["mass_balance"]["in"], rel=1e-10)
    assert result["mass_balance"]["out"] == pytest.approx(result["quantities"]["passed"])
    assert result.arrays["size_history"][-1] == pytest.approx(result.arrays["sizes"])
    assert result.arrays["class_sizes"] @ result.arrays["sizes"][1] == pytest.approx(result["quantities"]["deposited"])
    assert {"sizes.png", "size_profiles.png", "fields.png"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("compiled", [False, True])
def test_derivatives_pass_the_taylor_test(compiled):
    case = sized_column(time={"end": 0.2, "step": 0.02}, solver={"compile": compiled}, sizes__largest=60)
    reduced = thermo_fd.Simulation(case).reduced_functional("mean", ["df", "median", "cover", "rate", "B"])
    first, second = taylor_rates(reduced, size=0.2)
    assert first > 1.9
    assert second > 2.85


def test_what_passes_the_largest_size_is_in_the_balance_and_is_told():
    result = thermo_fd.run(vessel(sizes__largest=100, aggregation__truncation="open", time__end=100, time__step=0.2))
    assert result["mass_balance"]["lost_past_n"] == pytest.approx(1 - result["quantities"]["mass"], abs=1e-12)
    assert result["mass_balance"]["lost_past_n"] > 0.1
    assert said(result, "Mass reaches sizes.largest = 100")
    assert not said(result, "gel")


def test_gelation_is_told_only_once_it_comes():
    keys = {"aggregation": {"kernel": "multiplicative", "truncation": "open"}, "sizes__largest": 1000}
    before = thermo_fd.run(vessel(**keys, time__end=0.8, time__step=0.002))
    assert not before.warnings
    assert before["quantities"]["second"] == pytest.approx(5, rel=0.04)
    assert said(thermo_fd.run(vessel(**keys, time__end=1.2, time__step=0.002)), "sizes.largest", "gelation")


def test_a_tolerance_finds_growing_steps_in_si_units():
    keys = {"initial__u": f"1e18 * {MONOMERS}", "aggregation__rate": 1e-17, "sizes__largest": 1e8}
    result = thermo_fd.run(
        vessel(**keys, time={"end": 86400}, accuracy={"tolerance": 0.002}, quantities={"n": {"value": "sum(u)"}})
    )
    assert result["quantities"]["n"] == pytest.approx(1e18 / (1 + 5 * 86400), rel=0.002)
    assert result["steps"] < 3000
    assert not result.warnings


def test_a_result_has_the_classes_that_a_tolerance_chose(tmp_path):
    result = thermo_fd.run(
        vessel(sizes={"largest": 200, "per_doubling": 1}, time={"end": 10}, accuracy={"tolerance": 0.02}), tmp_path
    )
    assert result["case"]["sizes"]["per_doubling"] > 1
    assert result.families["u"].sizes.tolist() == result.arrays["class_sizes"].tolist()
    assert (tmp_path / "sizes.png").exists()


def test_the_step_that_an_unstable_run_advises_is_stable():
    keys = {"time__end": 100, "time__step": 1.0, "aggregation__rate": 3}
    try:
        (text,) = said(thermo_fd.run(vessel(**keys)), "unstable")
    except thermo_fd.ComputationError as error:
        text = str(error)
    grading = int(text.split("time.grading = ")[1].split()[0])
    assert not thermo_fd.run(vessel(**keys, time__grading=grading)).warnings


def test_a_fit_finds_its_parameters_and_counts_the_classes(tmp_path):
    radius = "sum(i^2 * u) / sum(i^(2 - 1/df) * u)"
    keys = {"time": {"end": 50, "step": 0.5, "grading": 4, "scheme": "bdf2"}, "sizes__largest": 2e4}
    keys |= {"parameters": {"df": 1.8}, "aggregation": {"kernel": FRACTAL}, "quantities": {"r": {"value": radius}}}
    truth, times = thermo_fd.run(vessel(**keys, sizes__per_doubling=16)).arrays, np.geomspace(0.5, 50, 12)
    write_table(tmp_path / "data.csv", t=times, r=np.interp(times, truth["times"], truth["series"][:, 0]))
    data = {"file": str(tmp_path / "data.csv"), "time": "t", "measured": "r", "value": radius, "residual": "log"}
    unknowns = {"df": {"min": 1.5, "max": 2.5}, "rate": {"min": 0.5, "max": 1.5}}
    case = changed(vessel(**keys), parameters__df=2.0, observations=[data], estimate={"parameters": unknowns})
    found = thermo_fd.estimate(case)["estimates"]["df"]
    assert found["value"] == pytest.approx(1.8, abs=0.03)
    assert abs(found["value"] + found["refinement_shift"] - 1.8) < 0.3 * abs(found["value"] - 1.8)


def test_the_bound_says_how_it_counts_the_classes():
    case = sized_column(sizes={"largest": 12, "per_doubling": 1}, time={"end": 0.2, "step": 0.02}, accuracy={})
    result = thermo_fd.converge(changed(case, model__A=0.3, aggregation={"rate": 0.5}, data_error={"u": 1e-3}))
    assert "each as a number of clusters" in result["caveat"]
    assert result["error_bound"]["C5"] <= result["error_bound"]["gronwall"]["C5"]
    assert result["quantity_errors"]["mean"]["sizes"] > 0
