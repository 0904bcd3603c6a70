"""Posteriors with ridges and arms, and the checks behind `converged`. All the data are synthetic."""

import os
import sys
import tracemalloc

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import ROOT, box, changed, fault, python, said, write_table

import thermo_fd
from thermo_fd.analysis.posterior import sampler
from thermo_fd.analysis.posterior.likelihood import Likelihood
from thermo_fd.analysis.posterior.mixture import Mixture
from thermo_fd.analysis.posterior.surrogate import Surrogate
from thermo_fd.analysis.posterior.weights import pareto_k
from thermo_fd.inputs.data.observations import read_experiments
from thermo_fd.report.digest import as_text

TIMES = np.linspace(0.2, 2, 10)
NOISE = np.random.default_rng(0).standard_normal(10)
# Half as fine as the cases' own, to be quick.
COARSE = {"mesh__cells": [60], "time__step": 0.04, "estimate__refine": False}


def formula_fit(folder, value, measured, bounds, draws=200, times=TIMES, **source):
    """The observed value is a formula in t and the parameters, so that its likelihood can be written out."""
    data = {"file": write_table(folder / "synthetic.csv", t=times, c=measured), "time": "t", "measured": "c"}
    tables = {"mesh": box(2), "time": {"end": 2, "step": 2}, "model": {"species": 1, "D": 1}}
    tables |= {"parameters": dict.fromkeys(bounds, 1), "observations": [data | {"value": value, "at": [0.5]} | source]}
    return changed(
        tables, estimate={"parameters": bounds, "posterior": True, "refine": False, "effective_draws": draws}
    )


def draws_of(fit):
    assert fit["posterior"]["converged"], fit.warnings
    return dict(zip(fit["estimates"], fit.arrays["posterior_draws"].T, strict=True))


# The right values of the three columns are from tempered sequential Monte Carlo on their closed forms.
def test_an_arm_that_runs_to_a_bound_keeps_its_weight():
    case = fault("ridge4", **COARSE, estimate__effective_draws=400)
    draws = draws_of(thermo_fd.estimate(case))
    decay = draws["decay1"]
    assert np.mean(decay < 0.1) == pytest.approx(0.37, abs=0.05)
    assert np.mean(decay[:, None] < [0.00025, 0.359, 0.505], axis=0) == pytest.approx([0.05, 0.5, 0.95], abs=0.05)
    simulation = thermo_fd.Simulation(changed(case, quantities={"deposit": {"value": "v1", "at": [1]}}))
    solutions = [simulation.solve({name: own[k] for name, own in draws.items()}) for k in range(400)]
    assert np.mean([solution.quantities["deposit"] for solution in solutions]) == pytest.approx(0.385, abs=0.06)


def test_a_light_arm_of_fast_exchange_is_found():
    release = draws_of(thermo_fd.estimate(fault("one3", **COARSE, estimate__effective_draws=400)))["B1"]
    assert np.mean(release > 5) == pytest.approx(0.066, abs=0.03)


def test_eight_numbers_of_two_sites_that_the_data_cannot_separate():
    case = fault("two8", **COARSE, estimate__effective_draws=200, estimate__max_evaluations=30)
    assert np.mean(draws_of(thermo_fd.estimate(case))["decay1"] > 0.1) == pytest.approx(0.5, abs=0.09)


def test_a_rate_and_an_unknown_feed_on_a_thin_curved_ridge(tmp_path):
    bounds, shape = {"rate": {"min": 0.001, "max": 10}, "feed": {"min": 0.01, "max": 100}}, 2 + 0.01 * TIMES
    measured = np.exp(-0.5 * shape) + 0.002 * NOISE
    case = formula_fit(tmp_path, "feed * exp(-rate * (2 + 0.01 * t))", measured, bounds, 800, std=0.002)
    draws = draws_of(thermo_fd.estimate(case))
    # The grid follows the ridge: its second axis is the logarithm of feed exp(−2.011 rate).
    rate, across = np.meshgrid(np.geomspace(0.001, 3, 800), np.log(measured.mean()) + np.linspace(-0.012, 0.012, 100))
    feed = np.exp(across + 2.011 * rate)
    weights = stats.norm.pdf(measured, feed[..., None] * np.exp(-rate[..., None] * shape), 0.002).prod(axis=-1)
    for name, values in (("rate", rate), ("feed", feed)):
        exact = np.sqrt(np.cov(np.log(values).ravel(), aweights=(weights * (feed < 100)).ravel(), ddof=0))
        assert np.log(draws[name]).std() == pytest.approx(exact, rel=0.04)


def test_the_moves_follow_a_thin_ridge_of_rates_that_add_up_and_keep_its_distribution():
    """The logarithms of three rates are uniform, and a fourth variable is their sum within 0.003."""
    rng = np.random.default_rng(0)

    def across(z):
        return (z[:, 3] - np.exp(z[:, :3]).sum(axis=1)) / 0.003

    def log_density(z):
        return np.where((np.abs(z[:, :3] + 2) < 3).all(axis=1), -(across(z.clip(-50, 50)) ** 2) / 2, -1e300)

    logs = rng.uniform(-5, 1, (4000, 3))
    start, others = np.split(np.column_stack([logs, rng.normal(np.exp(logs).sum(axis=1), 0.003)]), 2)
    mixture, points = Mixture.fitted(others, rng), start.copy()
    for _ in range(20):
        trials = mixture.moved(points, mixture.terms(points), rng)
        new, old = (log_density(z) - mixture.log_density(z) for z in (trials, points))
        points = np.where((new - old > -rng.exponential(size=len(points)))[:, None], trials, points)
    assert np.corrcoef(start[:, 3], points[:, 3])[0, 1] < 0.2
    assert stats.kstest(points[:, :3].ravel(), stats.uniform(-5, 6).cdf).statistic < 0.025
    assert stats.kstest(across(points), stats.norm.cdf).statistic < 0.04
    # The density is that of the draws, so they give the ridge's volume.
    draws = mixture.draws(20_000, rng)
    volume = np.exp(log_density(draws) - mixture.log_density(draws)).mean()
    assert volume == pytest.approx(6**3 * 0.003 * np.sqrt(2 * np.pi), rel=0.1)


def two_modes(folder):
    return formula_fit(folder, "a^2 * t", TIMES + 0.1 * NOISE, {"a": {"min": -3, "max": 3}}, std=0.1)


def test_runs_that_disagree_have_not_converged(tmp_path, monkeypatch):
    """Each run is made blind to one of two equal modes, in turn. So each one's own weights are perfect."""
    blind, make_run = [1], sampler.Run
    monkeypatch.setattr(sampler, "Run", lambda *given: blind.append(-blind[-1]) or make_run(*given))
    monkeypatch.setattr(Surrogate, "log_solvable", lambda _, points: -50.0 * (blind[-1] * points[:, 0] > 0))
    fit = thermo_fd.estimate(changed(two_modes(tmp_path), estimate__max_draws=1800))
    about = fit["posterior"]
    assert not about["converged"] and about["effective_sample_size"] > 200 and about["runs"] > 2
    assert said(fit, "not converged", "runs disagree on a") and "It has not converged" in as_text(fit)
    assert about["solves"] <= 1800


def test_runs_that_agree_but_miss_what_the_profile_reaches_have_not_converged(tmp_path, monkeypatch):
    """The data allow any rate under 0.1, and every run is made blind to those under 0.003."""
    case = formula_fit(tmp_path, "exp(-a * t)", np.exp(-0.01 * TIMES), {"a": {"min": 1e-5, "max": 10}}, std=0.2)
    assert thermo_fd.estimate(case)["posterior"]["converged"]
    monkeypatch.setattr(Surrogate, "log_solvable", lambda _, points: -50.0 * (points[:, 0] < 1 + np.log(0.003)))
    fit = thermo_fd.estimate(changed(case, estimate__max_draws=1500))
    assert not fit["posterior"]["converged"] and said(fit, "profile likelihood reaches values of a")
    rates = np.geomspace(1e-5, 10, 2000)
    weights = stats.norm.pdf(np.exp(-0.01 * TIMES), np.exp(-rates[:, None] * TIMES), 0.2).prod(axis=1)
    assert fit["posterior"]["missed"] == pytest.approx(weights[rates < 0.003].sum() / weights.sum(), abs=0.1)


def test_no_bound_is_needed_where_the_data_give_a_limit(tmp_path):
    measured = 40 * TIMES + 3 * NOISE
    slope = draws_of(thermo_fd.estimate(formula_fit(tmp_path, "a * t", measured, {"a": {}}, std=3)))["a"]
    exact = stats.norm(TIMES @ measured / (TIMES @ TIMES), 3 / np.linalg.norm(TIMES))
    assert stats.kstest(slope, exact.cdf).statistic < 0.08
    fit = thermo_fd.estimate(formula_fit(tmp_path, "exp(-a * t)", 0 * TIMES, {"a": {"min": 0.1}}, std=0.1))
    assert not fit["posterior"]["converged"] and said(fit, "nothing limits a", "a min and a max")


def test_failed_solves_cut_the_posterior_off_at_their_edge(tmp_path):
    case = formula_fit(tmp_path, "a * t + 1e-9 * sqrt(a - 0.9)", TIMES, {"a": {"min": -20, "max": 3}}, std=0.5)
    spread = 0.5 / np.linalg.norm(TIMES)
    exact = stats.truncnorm(-0.1 / spread, np.inf, 1, spread)
    assert stats.kstest(draws_of(thermo_fd.estimate(case))["a"], exact.cdf).statistic < 0.08


def test_the_fit_is_saved_whatever_fails_after_it(tmp_path, monkeypatch):
    monkeypatch.setattr(sampler, "sample", lambda *_: 1 / 0)
    with pytest.raises(thermo_fd.ComputationError, match="fit is done.*ZeroDivisionError"):
        thermo_fd.estimate(two_modes(tmp_path), tmp_path / "fit")
    kept = thermo_fd.load_result(tmp_path / "fit")
    assert kept["status"] == "failed" and abs(kept["estimates"]["a"]["value"]) == pytest.approx(1, abs=0.05)


def test_a_posterior_needs_no_arviz(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    fit = thermo_fd.estimate(two_modes(tmp_path))
    assert fit["posterior"]["converged"]
    with pytest.raises(thermo_fd.ComputationError, match="ArviZ cannot be imported.*posterior_draws"):
        fit.to_arviz()


def test_arviz_opens_though_its_cache_cannot_be_written():
    script = f"""
import os, matplotlib, thermo_fd
os.environ["MPLCONFIGDIR"] = matplotlib.get_cachedir()
os.environ["XDG_CACHE_HOME"] = {os.devnull!r}
print(*thermo_fd.load_result("estimate").to_arviz().posterior, os.environ["XDG_CACHE_HOME"])
"""
    found = python("-c", script, cwd=next((ROOT / "tests" / "released").glob("**/open_column.toml")).parent)
    assert found.stdout.split() == ["straining", "release", os.devnull]


def test_arviz_gets_the_likelihood_of_each_reading(tmp_path):
    measured = TIMES * np.exp(0.2 * NOISE)
    source = {"std": 0.2, "residual": "log", "detection_limit": 0.3}
    fit = thermo_fd.estimate(formula_fit(tmp_path, "a * t", measured, {"a": {"min": 0.1, "max": 10}}, **source))
    opened = fit.to_arviz()
    spread = fit.arrays["data0_std"]
    readings = stats.lognorm(spread, scale=opened.posterior["a"].values[0, :, None] * TIMES)
    exact = np.where(measured < 0.3, readings.logcdf(0.3), readings.logpdf(measured))
    assert opened.log_likelihood["measured"].values[0] == pytest.approx(exact, abs=1e-3)
    assert 0.2 < sys.modules["arviz"].loo(opened).p_loo < 2


@pytest.mark.parametrize("shape", [-0.3, 0.3, 1.0])
def test_paretos_k_is_the_shape_of_the_tail(shape):
    weights = stats.genpareto.ppf((np.arange(2000) + 0.5) / 2000, shape)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=0.05)


def likelihood_of(folder, measured, times, **source):
    ((_, data),) = read_experiments(formula_fit(folder, "a", measured, {"a": {}}, times=times, **source))
    return Likelihood(data, False)


@pytest.mark.parametrize("source", [{"std": 0.1}, {}, {"detection_limit": 0.88}], ids=["known", "unknown", "censored"])
def test_the_ar1_likelihood_is_the_dense_one_with_its_noise_integrated_out(source, tmp_path):
    rng = np.random.default_rng(2)
    times, measured = np.sort(rng.uniform(0, 2, 25)), 1 + 0.07 * np.convolve(rng.standard_normal(26), [1, 1], "valid")
    seen, levels = measured >= source.get("detection_limit", 0), np.geomspace(0.02, 10, 400)
    assert seen.all() == ("detection_limit" not in source)
    gaps = np.abs(times[seen] - times[seen, None]) / np.median(np.diff(times[seen]))

    def dense(model):
        def at(correlation):
            matrix, residuals = correlation**gaps, model - measured[seen]
            level = np.array([0.1]) if "std" in source else levels
            found = np.exp(-residuals @ np.linalg.solve(matrix, residuals) / (2 * level**2)) / level ** seen.sum()
            return np.sum(found * special.ndtr((0.88 - model) / level) ** np.sum(~seen)) / np.linalg.det(matrix) ** 0.5

        return np.log(integrate.quad(at, 0, 0.995, epsrel=1e-4, epsabs=0)[0])

    models = np.array([1.0, 1.05, 0.9, 1.2])
    found = likelihood_of(tmp_path, measured, times, noise="ar1", **source)(np.repeat(models[:, None], 25, axis=1))
    assert np.diff(found) == pytest.approx(np.diff(list(map(dense, models))), abs=0.03)


def test_the_ar1_likelihood_of_a_long_table_needs_little_memory(tmp_path):
    count, rng = 20_000, np.random.default_rng(0)
    case = formula_fit(
        tmp_path, "a", rng.standard_normal(count), {"a": {}}, times=np.linspace(0, 2, count), noise="ar1"
    )
    ((_, data),) = read_experiments(case)
    tracemalloc.start()
    found = Likelihood(data, False)(np.outer([0, 0.03], np.ones(count)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * 8 * count
    squares = [np.sum((data[0].measured - model) ** 2) for model in (0, 0.03)]
    assert np.diff(found) == pytest.approx(-count / 2 * np.diff(np.log(squares)), rel=0.05)
