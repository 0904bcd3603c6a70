import numpy as np
import pytest
from scipy import stats
from support import changed

import thermo_fd
from thermo_fd import InputError
from thermo_fd.cli import main

TIMES = np.linspace(0.1, 3, 30)
# Synthetic: a decay at the rate 1.2 towards 0.1, with 5% noise.
MEASURED = (0.1 + 0.9 * np.exp(-1.2 * TIMES)) * np.exp(0.05 * np.random.default_rng(1).standard_normal(30))


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    file = tmp_path_factory.mktemp("data") / "decay.csv"
    np.savetxt(file, np.column_stack([TIMES, MEASURED]), delimiter=",", header="t,c", comments="")
    batch = {
        "mesh": {"shape": "interval", "size": [1], "cells": [2]},
        "time": {"end": 3, "step": 0.01, "scheme": "bdf2"},
        "model": {"species": 1, "D": 1, "A": 1.0, "B": 0.0},
        "initial": {"u": 1},
        "boundary": {"left": {"u": "no-flux"}, "right": {"u": "no-flux"}},
    }

    def fitted(names, *changes, out=None, **estimate):
        source = {"file": file, "time": "t", "measured": "c", "value": "u1", "at": [0.5]}
        unknowns = {name: {"min": 0, "max": 5} for name in names}
        sources = [source | own for own in changes or [{}]]
        case = changed(batch, observations=sources, estimate={"parameters": unknowns, "refine": False, **estimate})
        return thermo_fd.estimate(case, out)

    return fitted


def aicc_by_hand(result, log):
    model, count = result.arrays["data0_model"], len(result["estimates"]) + 1
    misses = np.log(MEASURED / model) if log else MEASURED - model
    spread = np.sqrt(np.mean(misses**2))
    density = stats.lognorm(spread, scale=model) if log else stats.norm(model, spread)
    return -2 * density.logpdf(MEASURED).sum() + 2 * count + 2 * count * (count + 1) / (len(model) - count - 1)


def test_fits_are_ranked_by_the_likelihood_of_the_same_numbers(fit):
    fits = {"one way": fit(["A1"]), "both": fit(["A1", "B1"]), "both, in logs": fit(["A1", "B1"], {"residual": "log"})}
    ranking = (result := thermo_fd.compare(fits))["ranking"]
    assert [entry["name"] for entry in ranking] == ["both, in logs", "both", "one way"]
    expected = np.array([aicc_by_hand(fits[entry["name"]], "logs" in entry["name"]) for entry in ranking])
    assert [entry["aicc"] for entry in ranking] == pytest.approx(expected, abs=0.01)
    odds = np.exp((expected[0] - expected) / 2)
    assert list(result.tables()["ranking"]["weight"]) == pytest.approx(odds / odds.sum(), rel=0.01)


def test_the_same_rows_in_other_files_are_the_same_data(fit):
    ranking = thermo_fd.compare([fit(["A1"]), fit(["A1"], {"where": "t > 1"}, {"where": "t <= 1"})])["ranking"]
    assert ranking[1]["delta_aicc"] < 1e-3


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"where": "t > 1"}, "30 and 20 rows"),
        ({"weight": "step(t - 1.05)"}, "30 and 20 rows"),
        ({"measured": "1.001 * c"}, "measured values differ"),
        ({"time": "t - 0.05"}, "times differ"),
        ({"detection_limit": 0.15}, "different data"),
    ],
)
def test_fits_of_different_data_are_refused(fit, change, cause):
    with pytest.raises(InputError, match=cause):
        thermo_fd.compare([fit(["A1"]), fit(["A1"], change)])


def test_a_ranking_says_what_casts_doubt_on_it(fit):
    result = thermo_fd.compare({"wrong": fit(["A1"]), "cut short": fit(["B1"], max_evaluations=1)})
    assert {(doubt.kind, doubt.text.split(",")[0]) for doubt in result.doubts} >= {
        ("search", "cut short has not converged"),
        ("misfit", "Even the best fit"),
    }


def test_the_command_ranks_folders_and_names_one_that_is_no_fit(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit(["A1"], out="one"), fit(["A1", "B1"], out="two"), thermo_fd.run(thermo_fd.example("column"), "run")
    assert main(["compare", "one", "two", "--out", "ranked"]) == 0
    assert "two ranks first" in capsys.readouterr().out
    assert list(thermo_fd.load_result("ranked").tables()["ranking"]["fit"]) == ["two", "one"]
    for folders, cause in ((["one", "run"], "result of run"), (["one"], "two fits"), (["one", "none"], "none")):
        assert main(["compare", *folders]) == 2 and cause in capsys.readouterr().err
