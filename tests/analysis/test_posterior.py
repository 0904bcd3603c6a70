"""Intervals, posteriors and predictions, against brute-force quadrature. All the data are synthetic."""

import numpy as np
import pytest
from scipy import signal, stats
from support import box, changed, column, fault, said, write_table

import thermo_fd
from thermo_fd import InputError
from thermo_fd.report.digest import as_text

LEVELS = (0.05, 0.5, 0.95)
TIMES = np.linspace(0.2, 2, 10)


def quantiles(values, weights):
    order = np.argsort(values, axis=None)
    shares = weights.ravel()[order] / weights.sum()
    return np.interp(LEVELS, np.cumsum(shares) - shares / 2, values.ravel()[order])


def assert_close(found, exact):
    assert list(found["quantiles"].values()) == pytest.approx(exact, abs=0.08 * (exact[2] - exact[0]))


def formula_fit(folder, value, measured, bounds, start=1.0, **source):
    """The observed value is a formula in t and the parameters, so that its likelihood can be written out."""
    data = {"file": write_table(folder / "synthetic.csv", t=TIMES, c=measured), "time": "t", "measured": "c"}
    tables = {"mesh": box(2), "time": {"end": 2, "step": 2}, "model": {"species": 1, "D": 1}}
    tables |= {
        "parameters": dict.fromkeys(bounds, start),
        "observations": [{**data, "value": value, "at": [0.5], **source}],
    }
    return changed(tables, estimate={"parameters": bounds, "posterior": True, "refine": False})


@pytest.mark.parametrize("kind", ["known noise", "unknown noise", "censored", "prior"])
def test_the_posterior_and_its_prediction_match_quadrature(kind, tmp_path):
    measured = 1.2 * np.exp(-1.5 * TIMES) + 0.12 * np.random.default_rng(3).standard_normal(10)
    bounds = {"a": {"min": 0.1, "max": 10}, "b": {"min": 0, "max": 8}}
    source = {"unknown noise": {}, "censored": {"std": 0.12, "detection_limit": 0.25}}.get(kind, {"std": 0.12})
    if kind == "prior":
        bounds["a"]["prior"] = {"distribution": "lognormal", "median": 0.7, "sigma": 0.2}
    case = formula_fit(tmp_path, "a * exp(-b * t)", measured, bounds, **source)
    fit = thermo_fd.estimate(case, tmp_path / "fit")

    a, b = np.meshgrid(np.geomspace(0.1, 10, 400), np.linspace(0, 8, 400))
    model = a[..., None] * np.exp(-b[..., None] * TIMES)
    weights = stats.norm.pdf(measured, model, 0.12)
    if kind == "censored":
        weights = np.where(measured < 0.25, stats.norm.cdf(0.25, model, 0.12), weights)
    weights = ((model - measured) ** 2).sum(axis=-1) ** -5 if kind == "unknown noise" else weights.prod(axis=-1)
    weights *= stats.norm.pdf(np.log(a), np.log(0.7), 0.2) if kind == "prior" else 1
    assert fit["posterior"]["converged"] and not fit["posterior"]["second_mode"]
    assert_close(fit["estimates"]["a"]["posterior"], quantiles(a, weights))
    assert_close(fit["estimates"]["b"]["posterior"], quantiles(b, weights))
    predicted = changed(
        case, quantities={"q": {"integral": "a / (1 + b)^2"}}, uq={"fit": tmp_path / "fit", "error_bound": False}
    )
    assert_close(thermo_fd.uq(predicted)["statistics"]["q"], quantiles(a / (1 + b) ** 2, weights))


def test_a_second_mode_and_too_few_draws_are_warned_of(tmp_path):
    measured = TIMES + 0.1 * np.random.default_rng(0).standard_normal(10)
    case = formula_fit(tmp_path, "a^2 * t", measured, {"a": {"min": -3, "max": 3}}, std=0.1)
    fit = thermo_fd.estimate(case)
    assert said(fit, "second mode")
    assert np.mean(fit.arrays["posterior_draws"] > 0) == pytest.approx(0.5, abs=0.05)
    assert said(thermo_fd.estimate(changed(case, estimate__max_draws=100)), "posterior has not converged")


def test_the_draws_open_in_arviz_and_are_drawn(tmp_path):
    case = column(time__step=0.1, estimate__posterior=True, estimate__effective_draws=200, estimate__refine=False)
    thermo_fd.estimate(case, tmp_path)
    fit = thermo_fd.load_result(tmp_path)
    found = fit["estimates"]["A1"]
    assert float(fit.to_arviz().posterior["A1"].std()) == pytest.approx(found["std"], rel=0.15)
    assert (tmp_path / "posterior.png").exists() and "effective sample size" in as_text(fit)
    low, high = fit.arrays["data0_band"]
    assert np.mean((low < fit.arrays["data0_measured"]) & (fit.arrays["data0_measured"] < high)) >= 0.9
    with pytest.raises(InputError, match="no draws"):
        thermo_fd.check(case).to_arviz()


def noisy_column(folder, noise, **overrides):
    times = np.linspace(0, 10, len(noise) + 1)[1:]
    truth = thermo_fd.Simulation(column(model__D=0.5, model__A=0.4, model__B=0.1, time__step=0.05))
    clean = [solution.quantities["effluent"] for solution in truth.solve(time=times)]
    file = write_table(folder / "synthetic.csv", hours=times, c_over_c0=clean + noise)
    return column(observations__0__file=file, time__step=0.05, estimate__refine=False, **overrides)


def test_a_drifting_logger_is_noticed_and_ar1_widens_the_intervals(tmp_path):
    noise = signal.lfilter([0.006], [1, -0.8], np.random.default_rng(1).standard_normal(160))
    plain = thermo_fd.estimate(noisy_column(tmp_path, noise))
    drifting = thermo_fd.estimate(noisy_column(tmp_path, noise, observations__0__noise="ar1"))
    assert said(plain, "correlated", 'noise = "ar1"') and not drifting.warnings
    assert drifting["observations"][0]["noise_correlation"] == pytest.approx(
        np.corrcoef(noise[1:], noise[:-1])[0, 1], abs=0.05
    )
    correlation = drifting["observations"][0]["noise_correlation"]
    widening = drifting["estimates"]["A1"]["std"] / plain["estimates"]["A1"]["std"]
    assert widening == pytest.approx(np.sqrt((1 + correlation) / (1 - correlation)), rel=0.2)


def test_a_rate_with_no_upper_limit_says_so():
    fit = thermo_fd.estimate(fault("uq_fit"))
    found = fit["estimates"]["A1"]
    assert found["interval"][0] == pytest.approx(3.59, abs=0.03) and found["no_limit"] == ["upper"]
    assert said(fit, "no upper limit for A1") and "to no upper limit" in as_text(fit)


@pytest.mark.parametrize("posterior", [False, True])
def test_a_prediction_follows_a_ridge(posterior, tmp_path):
    thermo_fd.estimate(fault("uq_fit_ridge", estimate__posterior=posterior), tmp_path)
    found = thermo_fd.uq(fault("uq_fit_ridge", uq={"fit": tmp_path, "error_bound": posterior}))["statistics"]
    assert [found["effluent"]["quantiles"][level] for level in ("0.05", "0.95")] == pytest.approx(
        [0.372, 0.383], abs=0.0012
    )
    assert ("error_bound" in found) == posterior


def test_noisy_data_give_a_positive_interval_and_a_prediction(tmp_path):
    noise = 0.06 * np.random.default_rng(4).standard_normal(40)
    case = noisy_column(tmp_path, noise, estimate__parameters__D1__min=0.01)
    fit = thermo_fd.estimate(case, tmp_path / "fit")
    assert all(found["interval"][0] > 0 for found in fit["estimates"].values())
    sweep = thermo_fd.uq(changed(case, uq={"fit": tmp_path / "fit", "error_bound": False}))
    assert sweep.arrays["sample_inputs"].min() > 0 and not sweep["samples"]["failed"]


def test_files_in_different_units_weigh_in_fairly(tmp_path):
    rng = np.random.default_rng(0)
    case = noisy_column(tmp_path, 0.01 * rng.standard_normal(40))
    end = thermo_fd.Simulation(case).solve({"D1": 0.5, "A1": 0.4, "B1": 0.1})
    file = write_table(
        tmp_path / "profile.csv", x=end.points[::5, 0], s=1e6 * (end.v[0, ::5] + 0.02 * rng.standard_normal(21))
    )
    profile = {"file": file, "time": 10, "measured": "s", "value": "1e6 * v1", "at": ["x"]}
    case = changed(case, observations=[*case.written["observations"], profile])
    assert said(thermo_fd.estimate(case), "rules the fit", "noise_levels")
    fit = thermo_fd.estimate(changed(case, estimate__noise_levels="each"))
    assert [about["noise_level"] for about in fit["observations"]] == pytest.approx([0.01, 2e4], rel=0.35)
    assert all(
        abs(fit["estimates"][name]["value"] - true) < 3 * fit["estimates"][name]["std"]
        for name, true in (("D1", 0.5), ("B1", 0.1))
    )


def test_the_numbers_for_a_papers_table():
    fit = thermo_fd.estimate(column(estimate__refine=False))
    about, measured, count = fit["observations"][0], fit.arrays["data0_measured"], 40
    assert about["rmse"] == pytest.approx(np.sqrt(fit["ssr"] / count))
    assert about["r_squared"] == pytest.approx(1 - fit["ssr"] / count / measured.var())
    assert fit["aicc"] == pytest.approx(count * (np.log(2 * np.pi * fit["ssr"] / count) + 1) + 8 * count / (count - 5))
    assert about["mass_recovery"] == pytest.approx(np.trapezoid(measured, fit.arrays["data0_times"]) / 2, rel=0.01)


def test_an_unstable_trial_is_tried_again_with_a_shorter_step(tmp_path):
    times = np.linspace(0.8, 2, 13)
    truth = thermo_fd.Simulation(fault("fast_blocking", time__step=0.0005, model__capacity=0.012)).solve(time=times)
    file = write_table(tmp_path / "synthetic.csv", t=times, c=[solution.quantities["retained"] for solution in truth])
    data = {"file": file, "time": "t", "measured": "c", "value": "v1", "at": [0], "to": [1]}
    unknown = {"parameters": {"capacity1": {"min": 0.005, "max": 0.1}}, "refine": False}
    fit = thermo_fd.estimate(fault("fast_blocking", observations=[data], estimate=unknown))
    assert fit["retried_solves"] and said(fit, "unstable", "time.step")
    assert fit["estimates"]["capacity1"]["value"] == pytest.approx(0.012, rel=0.01)
