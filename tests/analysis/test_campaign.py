"""Fits of many experiments, against plain least squares on the closed form of a column."""

import tracemalloc

import numpy as np
import pytest
from campaigns import campaign, effluent, table
from scipy import optimize, stats
from support import box, changed, fault, said

import thermo_fd
from thermo_fd.analysis.estimation.averaging import averaging_rule
from thermo_fd.analysis.estimation.estimate import misfit_of
from thermo_fd.analysis.estimation.experiment import Experiment
from thermo_fd.inputs.data.observations import read_experiments
from thermo_fd.workbench import SELF, Workbench

pytestmark = pytest.mark.filterwarnings("ignore::thermo_fd.ResultWarning")
NAMES = ["1", "fine sand [2]", 'the "old" one', "$x$", "2024-06-05", "f"]
DERIVED = {"definitions": {"Kd": "(R - 1) * porosity / 1.6", "loss": "A1 * R / speed"}}


def misfit_for(case):
    return misfit_of(case, read_experiments(case), SELF, None)


@pytest.fixture(scope="module")
def six(tmp_path_factory):
    data, folder = table(NAMES, noise=0.03), tmp_path_factory.mktemp("campaign")
    case = campaign(data, **DERIVED, estimate__derived=["Kd", "loss"])
    return data, case, thermo_fd.estimate(case, folder), folder


def closed_form_misses(data, logs):
    R, dispersivity, *rates = np.exp(logs)
    runs = [(data["t"][rows], data["flow"][rows][0]) for rows in (data["run"] == name for name in NAMES)]
    return (
        np.concatenate([effluent(*run, dispersivity, R, A, 2) for run, A in zip(runs, rates, strict=True)]) - data["c"]
    )


def test_estimates_errors_and_derived_numbers_are_those_of_the_closed_form(six):
    data, _, result, _ = six
    best = optimize.least_squares(lambda logs: closed_form_misses(data, logs), np.log([1.5, 0.5, *[0.2] * 6]))
    values, covariance = np.exp(best.x), np.linalg.inv(best.jac.T @ best.jac) * 2 * best.cost / (120 - 8)
    stds = values * np.sqrt(covariance.diagonal())
    assert list(result["estimates"]) == ["R", "dispersivity", *(f"A1[{name}]" for name in NAMES)]
    for found, value, std in zip(result["estimates"].values(), values, stds, strict=True):
        assert (found["value"], found["std"]) == (pytest.approx(value, abs=0.2 * std), pytest.approx(std, rel=0.02))
    assert list(result["derived"]) == ["Kd", *(f"loss[{name}]" for name in NAMES)]
    assert result["derived"]["Kd"]["std"] == pytest.approx(stds[0] / 4, rel=0.02)
    assert result["derived"]["Kd"]["interval"] == pytest.approx(
        (np.array(result["estimates"]["R"]["interval"]) - 1) / 4
    )
    loss, logs = result["derived"]["loss[f]"], np.array([1, 0, 0, 0, 0, 0, 0, 1])
    assert loss["std"] / loss["value"] == pytest.approx(np.sqrt(logs @ covariance @ logs), rel=0.02)
    assert not result.warnings and set(result.tables()["fit_2"]["experiment"]) == {NAMES[1]}


def test_an_interval_from_one_experiments_solves_ends_where_the_whole_profile_does(six):
    _, case, result, _ = six
    misfit, values = misfit_for(case), [entry["value"] for entry in result["estimates"].values()]
    starts, factor = np.array([1.2, 0.4, *[0.1] * 6]), stats.t.ppf(0.975, 112)

    def rise(fixed):
        def misses(free):
            return misfit.residuals(1 + np.insert(free, 2, fixed(free)) - np.log(starts), taped=False)

        least = 2 * optimize.least_squares(misses, np.log(np.delete(values, 2)), diff_step=1e-5, ftol=1e-5).cost
        return np.sqrt((least / result["ssr"] - 1) * 112) / factor

    rate, loss = result["estimates"]["A1[1]"], result["derived"]["loss[1]"]
    assert rate["interval_method"] == loss["interval_method"] == "profile"
    for end in rate["interval"]:
        assert rise(lambda _, end=end: np.log(end)) == pytest.approx(1, abs=0.03)
    for end in loss["interval"]:
        assert rise(lambda free, end=end: np.log(end * 4) - free[0]) == pytest.approx(1, abs=0.03)


def test_the_report_names_each_experiment(six):
    _, _, result, folder = six
    tables, figures = thermo_fd.load_result(folder).tables(), result.figures()
    for name in ("experiments", "goodness_of_fit", "data"):
        assert tables[name]["experiment"].tolist() == NAMES
    assert tables["experiments"]["speed"].tolist() == [4, 5, 6, 4, 5, 6]
    assert tables["derived"]["95% interval upper"][0] == result["derived"]["Kd"]["interval"][1]
    assert [panel.get_title().replace("\\", "") for panel in figures["fits"].axes] == NAMES
    x, y = figures["conditions"].axes[0].lines[0].get_data()
    assert (list(x), list(y)) == ([4, 5, 6, 4, 5, 6], tables["experiments"]["A1"].tolist())


def test_workers_give_the_same_answer(six):
    _, case, result, _ = six
    shared = thermo_fd.estimate(case, jobs=2)
    assert [shared[key] for key in ("estimates", "derived", "ssr")] == [
        result[key] for key in ("estimates", "derived", "ssr")
    ]


def test_a_prediction_draws_the_numbers_of_one_experiment(six):
    _, case, result, folder = six
    case = changed(case, uq={"fit": str(folder), "error_bound": False}, quantities={"c": {"value": "A1", "at": [5]}})
    with pytest.raises(thermo_fd.InputError, match=r"each experiment has its own A1. Set uq.experiment"):
        thermo_fd.uq(case)
    predicted, own = thermo_fd.uq(changed(case, uq__experiment="f")), result["estimates"]["A1[f]"]
    assert [predicted["statistics"]["c"][key] for key in ("mean", "std")] == pytest.approx(
        [own["value"], own["std"]], rel=0.02
    )
    assert said(predicted, "speed = 5", "experiment f had 6")


def test_one_table_gives_what_a_table_for_each_run_does_and_solves_only_what_moved(monkeypatch):
    long = fault("batch")
    source = {
        key: value for key, value in long.written["observations"][0].items() if key not in ("experiment", "where")
    }
    unknowns = {"R": {"min": 1, "max": 5}, "dispersivity": {"min": 0.01, "max": 5}}
    unknowns["A1"] = {"min": 0.001, "max": 10, "each": True}
    short = changed(long, experiments={}, observations=[source | {"by": "run"}], estimate__parameters=unknowns)
    one, other, z = misfit_for(short), misfit_for(long), np.linspace(0.9, 1.5, 14)
    assert one.jacobian(z) == pytest.approx(other.jacobian(z), abs=1e-12)
    assert [len(e.columns) for e in (*one.experiments, *other.experiments)] == [3] * 24
    assert len({e.bench for e in one.experiments}) == 1
    solved, predict = [], Experiment.predict
    monkeypatch.setattr(Experiment, "predict", lambda self, *given: solved.append(self.name) or predict(self, *given))
    one.jacobian(z + 0.1 * (np.arange(14) == 5))
    assert solved == ["c3"]


def test_experiments_on_one_workbench_do_not_disturb_each_other():
    data, sides = table("abc", rows=4), {side: {"u": "no-flux"} for side in ("top", "bottom")}
    flat = {"mesh": box(10, 3) | {"size": [10, 1]}, "model__velocity": ["speed", 0], "time__step": 0.5}
    case = campaign(data, {"at": [10, 0.5]}, **flat, **{f"boundary__{side}": wall for side, wall in sides.items()})
    shared, z = misfit_for(case), np.linspace(0.9, 1.5, 5)
    apart = shared.of([Experiment(Workbench(own), rows, shared.variables) for own, rows in read_experiments(case)])
    assert shared.jacobian(z) == pytest.approx(apart.jacobian(z), abs=1e-8)
    for _ in range(2):
        assert pytest.approx(apart.jacobian(z), abs=1e-8) == shared.gradients(z, np.eye(12)).T


def test_a_run_that_fails_or_is_doubtful_is_named():
    data = table("abc")
    with pytest.raises(thermo_fd.ComputationError, match="Experiment c: An observed value is undefined"):
        thermo_fd.estimate(campaign(data, {"value": "sqrt(5.5 - speed + u1 / 10)"}))
    data["flow"][data["run"] == "b"] = -5
    warnings = thermo_fd.check(campaign(data)).warnings
    assert any(warning.startswith("Experiment b: boundary.left.u is an inflow") for warning in warnings)


def test_a_killed_fit_resumes_unless_its_conditions_have_changed(tmp_path, monkeypatch):
    data = table("ab")
    other = data | {"flow": data["flow"] + 0.1}

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("thermo_fd.analysis.estimation.estimate._intervals", interrupt)
        patch.setattr("thermo_fd.report.page.write_report", lambda *_: [])
        thermo_fd.estimate(campaign(data), tmp_path)
    first = thermo_fd.load_result(tmp_path)["estimates"]["A1[b]"]
    monkeypatch.setattr("thermo_fd.report.page.write_report", lambda *_: [])
    assert thermo_fd.estimate(campaign(other), tmp_path)["reused_evaluations"] == 0
    again = thermo_fd.estimate(campaign(data), tmp_path, overwrite=True)
    assert again["reused_evaluations"] > again["solves"] and again["estimates"]["A1[b]"]["std"] == first["std"]


def test_what_holds_for_many_experiments_is_one_warning():
    result = thermo_fd.estimate(campaign(table("abc"), model__A=0.3, estimate__parameters__A1__min=0.3))
    assert len(said(result, "sits on its bound")) == 1 and said(
        result, "A1[a] sits on its bound", "also holds for A1[b], A1[c]"
    )


def test_a_short_run_has_wide_intervals_and_spoils_no_other():
    data = table("abcde")
    kept = np.isin(data["run"], list("abc")) | (data["t"] == 4) | (data["run"] == "e") & np.isclose(data["t"], 4.8)
    result = thermo_fd.estimate(campaign({n: c[kept] for n, c in data.items()}, estimate__noise_levels="each"))
    found = [result["estimates"][f"A1[{name}]"] for name in "cde"]
    widths = [np.ptp(entry["interval"]) / entry["std"] / 2 for entry in found]
    assert said(result, "experiment d: it has too few rows") and found[1]["std"] > found[0]["std"]
    assert widths[0] == pytest.approx(2.1, abs=0.15) and widths[2] > 3
    assert result["estimates"]["R"]["value"] == pytest.approx(1.5, abs=0.02)


def test_a_sum_is_determined_though_its_terms_are_not():
    unknowns = {name: {"min": 1e-3, "max": 10} for name in ("A1", "decay1")}
    tables = {"definitions": {"sum": "A1 + decay1", "ratio": "A1 / decay1"}, "parameters__R": 1.5}
    case = campaign(table("a"), **tables, medium__dispersivity=0.5, model__decay=0.05, estimate__parameters=unknowns)
    found = thermo_fd.estimate(changed(case, estimate__derived=["sum", "ratio"]))["derived"]
    alone = thermo_fd.estimate(changed(case, model__decay=0, estimate__parameters={"A1": {}}))["estimates"]["A1"]
    for key in ("value", "std", "interval"):
        assert found["sum"][key] == pytest.approx(alone[key], rel=0.01)
    assert (found["sum"]["no_limit"], found["ratio"]["no_limit"], found["ratio"]["std"]) == (
        [],
        ["lower", "upper"],
        None,
    )


def test_each_has_a_prior_a_posterior_and_a_dimension_in_arviz():
    """The model is the parameter itself, so that each posterior is a product of two normal laws."""
    data = {"run": list("aabb"), "t": [1, 2] * 2, "c": [1.0, 1.2, 2.0, 2.4]}
    prior = {"distribution": "normal", "mean": 1, "std": 0.2}
    settings = {
        "parameters": {"a": {"each": True, "prior": prior}},
        "posterior": True,
        "effective_draws": 300,
        "derived": ["twice"],
    }
    tables = {"parameters__a": 1, "definitions": {"twice": "2 * a"}, "mesh__cells": [4], "time": {"end": 2, "step": 1}}
    result = thermo_fd.estimate(
        campaign(data, {"set": None, "value": "a + 0 * u1", "std": 0.2}, **tables, estimate=settings)
    )
    draws = result.to_arviz().posterior
    for name, mean in (("a", 3.2 / 3), ("b", 5.4 / 3)):
        found = result["derived"][f"twice[{name}]"]["posterior"]
        assert (found["mean"], found["std"]) == pytest.approx((2 * mean, 0.4 / 3**0.5), abs=0.04)
        assert float(draws["a"].sel(experiment=name).mean()) == pytest.approx(mean, abs=0.02)
    assert np.allclose(draws["twice"], 2 * draws["a"])


def scattered(count):
    times, places = np.random.default_rng(0).uniform(0, [[8], [10]], (2, count))
    data = {"run": ["a"] * count, "flow": [5] * count, "t": times, "x": places, "c": times}
    return campaign(data, {"at": ["x"], "value": "x * t + u1"})


def test_scattered_rows_are_read_at_their_own_time_and_place_and_at_few_others():
    misfit = misfit_for(scattered(400))
    (experiment,), (rows,) = misfit.experiments, misfit.data
    states = experiment.bench.states({}, rows.times)[:, 1]
    wanted = [
        np.interp(x, experiment.case.mesh.points[:, 0], u) for x, u in zip(rows.points[:, 0], states, strict=True)
    ]
    assert misfit.predictions(np.ones(3)) == pytest.approx(rows.times * rows.points[:, 0] + wanted)
    ((case, (rows,)),) = read_experiments(scattered(5000))
    assert averaging_rule(case, rows).weights.shape[1] <= 128 * 5000


@pytest.mark.parametrize("inflow", ["feed(t) * pulse(t, 0, when)", "feed(t - when + 2)"])
def test_a_long_feed_log_has_the_right_derivative_in_little_memory(inflow):
    knots = np.arange(800) / 100
    feed = {"data": {"t": knots, "c": (1 + np.sin(knots) + 0.1 * (-1) ** np.arange(800))}, "x": "t", "y": "c"}
    tables = {"curves__feed": feed | {"interpolation": "step"}, "boundary__left__u": {"inflow": inflow}}
    case = campaign(
        table("a"),
        **tables,
        parameters__when=2.0,
        mesh__cells=[20],
        estimate__parameters={"when": {}, "A1": {"each": True}},
    )
    misfit, z = misfit_for(case), np.array([1.0005, 1])
    difference = (misfit.predictions(z + [1e-6, 0], False) - misfit.predictions(z - [1e-6, 0], False)) / 2e-6
    assert misfit.jacobian(z)[:, 0] == pytest.approx(difference, abs=1e-5) and np.abs(difference).max() > 0.1
    tracemalloc.start()
    misfit.experiments[0].bench.solver.stepper({}, ["when"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 800**2 / 4


def test_an_observed_flux_may_be_a_sum_over_the_species():
    def fluxes(of):
        source = {"value": None, "at": None, "flux": of, "through": "right"}
        case = campaign(table("ab", rows=4), source, model__species=2, mesh__cells=[20], time__step=0.2)
        return misfit_for(case).predictions(np.ones(4), taped=False)

    assert fluxes("sum(i * u)") == pytest.approx(fluxes("u1") + 2 * fluxes("u2"))


def test_an_interval_is_not_cut_short_by_a_rate_that_sits_on_its_bound():
    """No colloid detaches, so the first guess along the profile of A sends B into another valley."""
    rows = {"file": "columns.csv", "by": "run", "time": "t", "measured": "c", "value": "u1", "at": [10]}
    rows["where"] = " or ".join(f'run == "c{k}"' for k in range(5))
    unknowns = {"R": {"min": 1, "max": 5}, "dispersivity": {"min": 0.01, "max": 5}}
    unknowns |= {"A1": {"min": 1e-3, "max": 10, "each": True}, "B1": {"min": 1e-4, "max": 10, "each": True}}
    fixed = {"accuracy": {}, "mesh__cells": [100], "time": {"end": 10, "step": 0.025, "scheme": "bdf2"}}
    keys = {"parameters": {"R": 1.2}, "model__B": 0.01, "experiments": {}, "observations": [rows]}
    result = thermo_fd.estimate(fault("batch", **fixed, **keys, estimate={"parameters": unknowns, "refine": False}))
    assert result["estimates"]["A1[c0]"]["interval"][1] == pytest.approx(0.055, abs=1e-3)  # by the closed form


def test_a_derived_number_with_a_pole_in_its_interval_has_no_limit():
    plain = thermo_fd.estimate(changed(thermo_fd.example("column"), estimate__refine=False))["estimates"]["A1"]
    definitions = {"steep": f"1 / (A1 - {plain['value'] + plain['std']})", "mild": "1 / A1"}
    case = changed(thermo_fd.example("column"), definitions=definitions, estimate__derived=list(definitions))
    found = thermo_fd.estimate(changed(case, estimate__refine=False))["derived"]
    assert (found["steep"]["no_limit"], found["mild"]["no_limit"]) == (["lower", "upper"], [])
