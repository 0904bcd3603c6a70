"""`uq` by sampling, against exact distributions."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import special, stats
from support import box, changed, column, fault, linear_case, python, said

import thermo_fd
from thermo_fd import ComputationError, InputError
from thermo_fd.analysis.sampling.correction import Solved
from thermo_fd.analysis.sampling.estimates import estimated
from thermo_fd.commands import sweeping
from thermo_fd.commands.job import Job

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}


def rough(length, median=1.0, sigma=1.0):
    field = {"distribution": "lognormal", "median": median, "sigma": sigma}
    return field | {"correlation_length": length, "covariance": "exponential"}


def formula_case(formula, uncertain, **settings):
    tables = {"mesh": box(2), "time": {"end": 1, "step": 1}, "model": {"species": 1, "D": 1}}
    tables |= {"parameters": dict.fromkeys(uncertain, 1.0), "quantities": {"f": {"integral": formula}}}
    return changed(tables, uncertain=uncertain, uq={"error_bound": False, **settings}, accuracy={"check": False})


def mean_of_a_square(cells, length=0.1, **settings):
    """The mean of a normal field over the unit square."""
    field = NORMAL | {"mean": 1, "correlation_length": length, "covariance": "exponential"}
    return changed(formula_case("a", {"a": field}, **settings), mesh=box(cells, cells))


def assert_within_errors(found, exact, times=3.5):
    assert found["mean"] == pytest.approx(exact.mean(), abs=times * found["mean_error"])
    assert found["std"] == pytest.approx(exact.std(), abs=times * found["std_error"])
    for level, value in found["quantiles"].items():
        assert value == pytest.approx(exact.ppf(float(level)), abs=times * found["quantile_errors"][level])


def test_a_flux_through_a_rough_field_follows_its_harmonic_mean():
    result = thermo_fd.uq(fault("random_D", uq__tolerance=0.012))
    found = result["statistics"]["flux"]
    assert found["mean"] == pytest.approx(0.0757, abs=3 * found["mean_error"])
    assert result["error_budget"]["flux"]["surrogate"] == found["mean_error"] <= 0.012 * found["mean"]
    assert result["sampling"]["met"] and result["random_fields"]["D1"]["variance_kept"] == 1
    with pytest.raises(InputError, match="it was sampled"):
        result.surrogate("flux")


@pytest.mark.parametrize("settings", [{"method": "regression"}, {"order": 1}])
def test_polynomials_that_are_asked_for_stay_and_say_what_they_leave_out(settings, tmp_path):
    case = fault("random_D", uq={"error_bound": False, "samples": 48}, accuracy={"check": False})
    result = thermo_fd.uq(changed(case, **{f"uq__{key}": value for key, value in settings.items()}), tmp_path)
    assert result["random_fields"]["D1"]["terms"] == 20 and said(result, "20 modes keep only 91%")
    assert thermo_fd.uq(case, tmp_path, overwrite=True)["samples"]["reused"] == 0


@pytest.mark.parametrize("method", ["sampling", "multilevel"])
def test_a_rough_field_in_2d_has_all_its_variance(method):
    case = mean_of_a_square(48, method=method, samples=512)
    result = thermo_fd.uq(changed(case, initial={"v": "a"}, model__B=0))
    # The density of the distance between two points of the unit square, up to a distance of 1.
    r = np.linspace(0, 1, 2001)
    variance = np.trapezoid(np.exp(-r / 0.1) * 2 * r * (np.pi - 4 * r + r**2), r)
    assert result["sampling"]["method"] == method
    assert_within_errors(result["statistics"]["f"], stats.norm(1, variance**0.5))
    assert np.mean(result.arrays["field_std"][2] ** 2) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("method", ["sampling", "multilevel"])
def test_a_rare_breakthrough_has_its_exact_probability(method):
    rate, spread, length, speed = 3.0, 0.6, 0.2, 1.0
    variance = 2 * spread**2 * length**2 * (1 / length - 1 + np.exp(-1 / length)) / speed**2
    exact = stats.lognorm(variance**0.5, scale=np.exp(-rate / speed))
    field = NORMAL | {"mean": rate, "std": spread, "correlation_length": length, "covariance": "exponential"}
    case = {
        "mesh": box(160),
        "time": {"end": 6, "step": 0.05},
        "model": {"species": 1, "D": 1e-9, "A": rate, "velocity": [speed], "stabilisation": "supg"},
        "boundary": {"left": {"u": {"inflow": 1}}, "right": {"u": "outflow"}},
        "quantities": {"effluent": {"value": "u1", "at": [1.0]}},
        "uncertain": {"A1": field},
        "uq": {"error_bound": False, "method": method, "samples": 2048, "thresholds": {"effluent": exact.ppf(0.99)}},
    }
    found = thermo_fd.uq(case)["statistics"]["effluent"]
    assert found["exceedance"]["probability"] == pytest.approx(0.01, abs=2.5 * found["exceedance_error"])
    assert found["exceedance_error"] < 0.003
    assert_within_errors(found, exact)


def test_an_output_that_jumps_is_sampled():
    result = thermo_fd.uq(formula_case("step(a - 2)", {"a": NORMAL}, tolerance=0.06, thresholds={"f": 0.5}))
    found, p = result["statistics"]["f"], special.ndtr(-2)
    assert_within_errors(found, stats.bernoulli(p))
    assert found["exceedance"]["probability"] == pytest.approx(p, abs=3 * found["exceedance_error"])
    assert found["mean_error"] <= 0.06 * found["mean"] and not result.warnings


def test_a_jump_that_the_inputs_never_reach_keeps_its_polynomial():
    inside = {"distribution": "uniform", "min": 0, "max": 1}
    assert "sampling" not in thermo_fd.uq(formula_case("a + step(a - 2)", {"a": inside}))


def test_polynomials_that_fail_give_way_to_sampling():
    result = thermo_fd.uq(formula_case("sin(40 * a * b)", {"a": NORMAL, "b": NORMAL}, tolerance=0.03))
    found = result["statistics"]["f"]
    assert "validation error" in result["sampling"]["why"] and not result.warnings
    # The mean is zero, so its error is judged by the deviation.
    assert abs(found["mean"]) < 3 * found["mean_error"] < 3 * 0.03 * found["std"]
    assert found["std"] == pytest.approx(np.sqrt((1 - 1 / np.hypot(1, 80)) / 2), abs=3 * found["std_error"])
    assert found["sobol_total"] == {"a": None, "b": None} and "sobol_note" in result


def test_a_tolerance_that_is_not_reached_and_a_heavy_tail_say_so():
    result = thermo_fd.uq(formula_case("exp(2.5 * a)", {"a": NORMAL}, method="sampling", max_samples=200))
    assert result["samples"]["count"] == 200 and not result["sampling"]["met"]
    assert said(result, "is not reached with 200 samples") and said(result, "make most of the variance")


def test_failed_draws_are_listed_and_left_out():
    inputs = {"a": {"distribution": "uniform", "min": -0.25, "max": 1}}
    result = thermo_fd.uq(formula_case("log(a)", inputs, method="sampling", samples=256))
    assert all(failure["inputs"]["a"] < 0 for failure in result["samples"]["failed"])
    assert said(result, "samples failed", "20%")
    assert result["statistics"]["f"]["mean"] == pytest.approx(-1, abs=3 * result["statistics"]["f"]["mean_error"])
    with pytest.raises(ComputationError, match="samples failed"):
        thermo_fd.uq(formula_case("log(a - 0.9)", inputs, method="sampling"))


def test_levels_that_cannot_see_the_field_are_left_out():
    case = changed(
        mean_of_a_square(32, 0.02, method="multilevel", samples=64), quantities={"f": {"value": "a", "at": [0.5, 0.5]}}
    )
    result = thermo_fd.uq(case)
    assert result["sampling"]["method"] == "sampling"
    assert_within_errors(result["statistics"]["f"], stats.norm(1, 1))


def test_a_draw_that_fails_on_a_coarse_level_is_tried_on_the_case_itself():
    inputs = {"a": {"distribution": "uniform", "min": -0.05, "max": 1}}
    result = thermo_fd.uq(changed(formula_case("log(a)", inputs, method="multilevel", samples=120), mesh=box(48, 48)))
    found, levels = result["statistics"]["f"], result["sampling"]["levels"]
    later = [failure for failure in result["samples"]["failed"] if failure["inputs"]["draw"] >= 12]
    assert len(levels) == 2 and levels[-1]["samples"] == 12 + len(later) > 12
    assert found["mean"] == pytest.approx(-1, abs=3 * found["mean_error"])


def test_an_output_with_a_floor_takes_no_levels():
    case = formula_case("max(a, 0)", {"a": NORMAL}, method="multilevel", samples=64)
    result = thermo_fd.uq(changed(case, mesh=box(48, 48)))
    assert result["sampling"]["method"] == "sampling" and result["statistics"]["f"]["quantiles"]["0.05"] == 0


def test_a_sweep_resumes_and_is_the_same_on_two_jobs(tmp_path):
    case = mean_of_a_square(48, method="multilevel", samples=96)
    first = thermo_fd.uq(case, tmp_path, jobs=2)
    assert first["statistics"] == thermo_fd.uq(case)["statistics"] and first["samples"]["reused"] == 0
    next((tmp_path / "samples").glob("*/*.npz")).write_bytes(b"damaged")
    again = thermo_fd.uq(case, tmp_path, overwrite=True)
    assert again["statistics"] == first["statistics"] and again["samples"]["reused"] >= 80
    for other in (changed(case, uq__seed=1), changed(case, uncertain__a__correlation_length=0.2)):
        assert thermo_fd.uq(changed(other, uq__samples=8), tmp_path, overwrite=True)["samples"]["reused"] == 0


def test_two_ranks_give_the_same_statistics(tmp_path):
    case = mean_of_a_square(48, method="multilevel", samples=96)
    (path := tmp_path / "case.json").write_text(json.dumps(case.written))
    script = "import json, sys, thermo_fd; thermo_fd.uq(json.load(open(sys.argv[1])), sys.argv[2])"
    python("-c", script, path, tmp_path, ranks=2)
    shared, alone = thermo_fd.load_result(tmp_path), thermo_fd.uq(case)
    assert shared["sampling"] == alone["sampling"]
    assert shared["statistics"]["f"]["std"] == pytest.approx(alone["statistics"]["f"]["std"], rel=1e-9)


@pytest.mark.parametrize("counts", [[384], [384, 12]])
def test_the_standard_errors_match_the_scatter_over_seeds(counts):
    """Each column is a repeat of its own. The coarse level is biased, bent and noisy."""
    rng, exact, repeats = np.random.default_rng(1), stats.lognorm(0.5), 100
    z = rng.standard_normal((counts[0], repeats))
    coarse = z + 0.1 * (1 + 0.4 * z + 0.3 * z**2 + rng.standard_normal(z.shape))
    tried = np.arange(counts[0]) < counts[-1]
    levels = [
        Solved(np.exp(0.5 * coarse), tried | True),
        Solved(np.where(tried[:, None], np.exp(0.5 * z), np.nan), tried),
    ]
    found = estimated(levels[-len(counts) :], [exact.ppf(0.95)] * repeats)
    right = [exact.mean(), exact.std(), *exact.ppf([0.05, 0.5, 0.95]), 0.05]
    misses = np.abs([(own.values - right) / own.errors for own in found])
    assert ((misses < 2).mean(axis=0) >= 0.88).all() and (misses.mean(axis=0) > 0.5).all()


def test_a_threshold_that_no_draw_passes_has_the_error_of_one_draw():
    (found,) = estimated([Solved(np.linspace(0, 1, 200)[:, None], np.ones(200, dtype=bool))], [2.0])
    assert (found.probability, found.errors[-1]) == (0, 1 / 200) and found.shortfalls(0.01)["probability"] > 1


@pytest.mark.parametrize("settings", [{}, {"method": "sampling", "samples": 100}])
def test_a_profile_has_its_exact_band_on_a_logarithmic_axis(settings):
    inputs = {"a": {"distribution": "uniform", "min": 8, "max": 12}}
    case = changed(formula_case("a", inputs, **settings), mesh=box(20), initial={"v": "exp(-a * x)"}, model__B=0)
    result = thermo_fd.uq(case)
    exact = np.exp(-np.outer([11.8, 10, 8.2], case.mesh.points[:, 0]))
    assert np.log(result.arrays["field_bands"][:, 2]) == pytest.approx(np.log(exact), abs=0.5)
    assert result.figures()["profiles"].axes[-1].get_yscale() == "log"


def test_the_budget_sees_the_mesh_error_that_the_median_field_hides():
    walls = {"left": {"u": {"value": 1}}, "right": {"u": {"value": 0}}}
    case = changed(fault("random_D", uq__samples=256), mesh__cells=[8], boundary=walls)
    result = thermo_fd.uq(case)
    assert result["error_budget"]["flux"]["mesh"] > 1e-4 and said(result, "correlation length")


def test_a_plan_from_draws_meets_its_tolerance():
    case = linear_case(cells=12, step=0.04, uncertain={"D1": rough(0.5, 0.1, 0.3)}, uq={"samples": 64})
    result = thermo_fd.uq(changed(case, plan={"tolerance": 0.008, "confidence": 0.9}, uq__method="sampling"))
    assert result["bound_samples"] == 64 and result["plan"]["bound_at_end"] <= 0.008


@dataclass
class Together:
    """A field whose level is minus a number."""

    fingerprint: str = "together"
    effective: float | None = None

    def centre(self):
        return {"a": lambda points: np.zeros(len(points)), "b": 0.0}

    def draw(self, seed):
        b, tilt = np.random.default_rng(seed).standard_normal(2)
        return {"a": lambda points: 2 * tilt * points[:, 0] - b, "b": b}


def test_joint_draws_keep_their_dependence_and_get_the_budget_and_the_bound():
    case = formula_case("a + b + c", dict.fromkeys("abc", NORMAL), samples=256)
    case = changed(case, uncertain={"c": NORMAL}, uq={"samples": 256}, accuracy={})
    case = replace(case, settings=replace(case.settings, uq=replace(case.settings.uq, joint=Together())))
    sweeping.uq(job := Job("uq", case), case, 1, fit=None, drawn=None)
    assert_within_errors(job.result["statistics"]["f"], stats.norm(0, 2**0.5))
    assert job.result["error_budget"]["f"]["mesh"] < 1e-9 and "error_bound" in job.result["statistics"]


@pytest.mark.parametrize("key", ["order", "gradients", "two_level"])
def test_a_key_of_polynomials_is_refused_with_sampling(key):
    with pytest.raises(InputError, match=f"uq.{key}"):
        column(uq={"method": "sampling", key: 2 if key == "order" else True})


def test_a_fine_column_takes_its_draws_on_a_coarse_level():
    """Its solve is cheap, and drawing the field at its vertices is what costs."""
    rough = {
        "distribution": "lognormal",
        "median": 1,
        "sigma": 1,
        "correlation_length": 0.1,
        "covariance": "exponential",
    }
    walls = {"left": {"head": {"value": 1}, "u": "no-flux"}, "right": {"head": {"value": 0}, "u": "no-flux"}}
    tables = {"mesh": {"shape": "interval", "size": [1], "cells": [2048]}, "time": {"end": 1, "step": 1}}
    tables |= {"flow": {"conductivity": 1}, "model": {"species": 1, "D": 1}, "boundary": walls}
    tables |= {"quantities": {"q": {"flux": "water", "through": "right"}}, "uncertain": {"conductivity": rough}}
    result = thermo_fd.uq(tables | {"uq": {"method": "multilevel", "tolerance": 0.04, "error_bound": False}})
    levels = result["sampling"]["levels"]
    assert levels[0]["cells"] <= 256 and levels[0]["samples"] > 8 * levels[-1]["samples"]
    assert result["quantity_errors"]["q"]["greatest"] == pytest.approx(result["statistics"]["q"]["mean"], rel=0.02)
