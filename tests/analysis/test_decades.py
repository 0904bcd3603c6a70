"""Outputs that span decades, and the errors of probabilities. The references are closed forms, drawn densely."""

import chaospy
import numpy as np
import pytest
from scipy import special, stats
from scipy.stats import qmc
from support import box, changed, fault, said

import thermo_fd
from thermo_fd.doubts import Kind
from thermo_fd.report.digest import as_text

LEVELS = [0.05, 0.5, 0.95]
COLUMN = {"A1": (6.0, 0.5), "dispersivity": (0.2, 0.3), "q": (2.0, 0.2)}


def lognormals(inputs):
    return {name: {"distribution": "lognormal", "median": m, "sigma": s} for name, (m, s) in inputs.items()}


def drawn(inputs):
    normals = special.ndtri(qmc.Sobol(len(inputs), rng=1).random(2**18) + 2.0**-32).T
    return {name: m * np.exp(s * z) for (name, (m, s)), z in zip(inputs.items(), normals, strict=True)}


def steady(A1, dispersivity, q, x=10.0):
    """A column of length 10 and porosity 0.4, with first-order removal, between Danckwerts' conditions."""
    b, peclet, place = np.sqrt(1 + 1.6 * A1 * dispersivity / q), 10 / dispersivity, x / 10
    waves = (1 + b) - (1 - b) * np.exp(-b * peclet * (1 - place))
    return 2 * np.exp(peclet * place * (1 - b) / 2) * waves / ((1 + b) ** 2 - (1 - b) ** 2 * np.exp(-b * peclet))


def of_formula(formula, inputs, check=False, **settings):
    tables = {"mesh": box(2), "time": {"end": 1, "step": 1}, "model": {"species": 1, "D": 1}}
    tables |= {"parameters": dict.fromkeys(inputs, 1.0), "quantities": {"f": {"integral": formula}}}
    settings = {"uncertain": lognormals(inputs), "uq": {"error_bound": False, **settings}}
    return thermo_fd.uq(changed(tables, accuracy={"check": check}, **settings))


def quantiles(found):
    return np.array(list(found["quantiles"].values()))


@pytest.fixture(scope="module")
def removal(tmp_path_factory):
    folder = tmp_path_factory.mktemp("removal")
    thermo_fd.uq(fault("logremoval_uq"), folder)
    return thermo_fd.load_result(folder)


def test_the_statistics_of_log_removal(removal):
    found, exact = removal["statistics"]["effluent"], steady(**drawn(COLUMN))
    assert found["exceedance"]["probability"] == pytest.approx(0.432, abs=0.003)
    assert quantiles(found) == pytest.approx(np.quantile(exact, LEVELS), rel=0.05, abs=0)
    assert [found["mean"], found["std"]] == pytest.approx([exact.mean(), exact.std()], rel=0.01)
    assert removal["samples"]["count"] <= 256 and Kind.SURROGATE not in [doubt.kind for doubt in removal.doubts]
    assert removal["error_budget"]["effluent"]["surrogate"] < 0.02 * found["std"]


def test_the_sobol_indices_are_those_of_the_output_and_not_of_its_logarithm(removal):
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    weights, found = weights / weights.sum(), removal["statistics"]["effluent"]
    values = steady(*np.meshgrid(*(m * np.exp(s * nodes) for m, s in COLUMN.values()), indexing="ij"))
    values -= values @ weights @ weights @ weights
    variance = values**2 @ weights @ weights @ weights
    for axis, name in enumerate(COLUMN):
        alone, without = np.moveaxis(values, axis, 0) @ weights @ weights, np.moveaxis(values, axis, -1) @ weights
        assert found["sobol_first"][name] == pytest.approx(alone**2 @ weights / variance, abs=0.01)
        assert found["sobol_total"][name] == pytest.approx(1 - without**2 @ weights @ weights / variance, abs=0.01)


def test_bands_and_fields_follow_the_decades(removal):
    inputs = drawn(COLUMN)
    exact = np.quantile(steady(**inputs), LEVELS)
    assert removal.arrays["bands"][:, -1, 0] == pytest.approx(exact, rel=0.15, abs=0)
    for vertex in (25, 60, 100):
        values = steady(**inputs, x=removal.arrays["points"][vertex, 0])
        found = [removal.arrays[f"field_{kind}"][1, vertex] for kind in ("mean", "std")]
        assert found == pytest.approx([values.mean(), values.std()], rel=0.03)


def test_the_stored_surrogate_has_the_low_values_and_its_polynomial_the_moments(removal):
    surrogate, found = removal.surrogate("effluent"), removal["statistics"]["effluent"]
    at = {"A1": np.array([2.0, 6.0, 13.0]), "dispersivity": 0.2, "q": 2.0}
    assert surrogate.is_logarithmic and surrogate(**at) == pytest.approx(steady(**at), rel=0.05, abs=0)
    assert chaospy.E(surrogate.polynomial, surrogate.germ) == pytest.approx(found["mean"], rel=1e-6)
    assert chaospy.Std(surrogate.polynomial, surrogate.germ) == pytest.approx(found["std"], rel=1e-4)
    assert surrogate.polynomial(*surrogate.variables(**at)) == pytest.approx(steady(**at), abs=0.1 * found["std"])


def test_the_text_shows_the_low_quantile_and_the_error_of_the_probability(removal):
    lines = [line.split() for line in as_text(removal).splitlines() if line.startswith("  effluent")]
    found = removal["statistics"]["effluent"]
    assert float(lines[1][3]) == pytest.approx(found["quantiles"]["0.05"], rel=0.01, abs=0)
    assert lines[2][3] == "±" and float(lines[2][4]) == pytest.approx(found["exceedance_error"], rel=0.05)
    assert removal.figures()["distributions"].axes[0].get_xscale() == "log"


@pytest.mark.parametrize("settings", [{"gradients": True}, {"two_level": True}, {"gradients": True, "two_level": True}])
def test_gradients_and_two_levels_keep_the_low_values(settings):
    settings = {"error_bound": False, "samples": 32 if "gradients" in settings else 64, **settings}
    found = thermo_fd.uq(fault("logremoval_uq", time__step=0.4, uq=settings))["statistics"]["effluent"]
    exact = steady(**drawn(COLUMN))
    assert quantiles(found) == pytest.approx(np.quantile(exact, LEVELS), rel=0.1, abs=0)
    assert [found["mean"], found["std"]] == pytest.approx([exact.mean(), exact.std()], rel=0.03)


def test_the_error_of_a_probability_has_that_of_the_step_near_the_threshold():
    tables = {"mesh": box(2), "time": {"end": 1, "step": 0.01}, "model": {"species": 1, "D": 1, "A": 1}}
    tables |= {"initial": {"u": 1}, "quantities": {"left": {"integral": "u1"}}}
    tables |= {"boundary": {wall: {"u": "no-flux"} for wall in ("left", "right")}}
    settings = {"error_bound": False, "thresholds": {"left": 1e-3}}
    result = thermo_fd.uq(changed(tables, uncertain=lognormals({"A1": (2, 0.7)}), uq=settings))
    found = result["statistics"]["left"]
    miss = found["exceedance"]["probability"] - stats.lognorm(0.7, scale=2).cdf(np.log(1e3))
    assert found["exceedance_error"] == pytest.approx(abs(miss), rel=0.6)
    assert found["exceedance"]["errors"]["discretisation"] > 0.9 * found["exceedance_error"]


@pytest.mark.parametrize("settings", [{}, {"order": 2}, {"gradients": True}])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_variance_that_lies_beyond_all_the_samples(sign, settings):
    found = of_formula(f"{sign} * a * b", {"a": (1, 2), "b": (1, 1)}, **settings)["statistics"]["f"]
    exact = stats.lognorm(5**0.5)
    assert [sign * found["mean"], found["std"]] == pytest.approx([exact.mean(), exact.std()], rel=0.01)
    assert np.sort(sign * quantiles(found)) == pytest.approx(exact.ppf(LEVELS), rel=0.01)
    assert found["sobol_first"]["a"] == pytest.approx(np.expm1(4) / np.expm1(5), abs=0.02)


@pytest.mark.parametrize("formula", ["exp(-a * b) + 1e-14 * sin(1000 * a)", "max(0, exp(-a * b) - 1e-14)"])
def test_a_few_samples_that_are_zero_or_noise_do_no_harm(formula):
    inputs = {"a": (8, 0.5), "b": (1, 0.2)}
    result = of_formula(formula, inputs)
    assert result.arrays["sample_outputs"].min() <= 0 and not result.warnings
    exact = np.exp(-stats.lognorm(np.hypot(0.5, 0.2), scale=8).isf(LEVELS))
    assert quantiles(result["statistics"]["f"]) == pytest.approx(exact, rel=0.05, abs=0)


def test_an_error_in_the_low_values_alone_is_seen():
    result = of_formula("log(a)^4 + 1e-4 * (1.01 + sin(300 * a))", {"a": (1, 1)}, check=True, samples=48)
    assert said(result, "Poor surrogate", "low values alone")
    assert result["error_budget"]["f"]["surrogate"] < 0.01 * result["statistics"]["f"]["std"]


def test_the_error_of_a_probability_covers_the_truth_over_seeds():
    inputs, ratios = {"a": (0.5, 0.8), "b": (1, 0.3)}, []
    values = drawn(inputs)
    exact = np.mean(values["b"] / (1 + values["a"] ** 2) > 1)
    for seed in range(10):
        found = of_formula("b / (1 + a^2)", inputs, samples=16, seed=seed, thresholds={"f": 1})["statistics"]["f"]
        ratios.append(abs(found["exceedance"]["probability"] - exact) / found["exceedance_error"])
    assert max(ratios) < 2 and np.median(ratios) > 0.1


def test_a_probability_of_zero_has_an_error_and_a_rough_one_a_warning():
    inputs = {"a": (1, 0.3)}
    far = of_formula("a", inputs, thresholds={"f": 100})
    assert far["statistics"]["f"]["exceedance"]["probability"] == 0 and not far.warnings
    assert 1e-5 < far["statistics"]["f"]["exceedance_error"] < 1e-4 and "not checked" in as_text(far)
    assert said(of_formula("a", inputs, thresholds={"f": np.exp(0.3 * 3.8)}), "is rough", "too few")
    assert said(of_formula("min(a, 1.5)", inputs, samples=12, thresholds={"f": 1.501}), "is rough", "uq.samples")
    assert of_formula("2", inputs, check=True, thresholds={"f": 1})["statistics"]["f"]["exceedance_error"] == 0


def test_a_rare_event_that_a_surrogate_misses_is_within_its_error():
    inputs, formula = {"a": (0.5, 0.5), "b": (1, 0.2)}, "exp(-a) * b"
    values = drawn(inputs)
    result = of_formula(formula, inputs, samples=12, seed=8, thresholds={"f": 1.45})
    found = result["statistics"]["f"]
    miss = found["exceedance"]["probability"] - np.mean(np.exp(-values["a"]) * values["b"] > 1.45)
    assert abs(miss) < 2 * found["exceedance_error"] and said(result, "is rough", "uq.samples")


def test_a_net_gain_keeps_its_small_losses():
    result = thermo_fd.uq(fault("net_deposit"))
    gain, found = (drawn({"c0": (0.03, 2.0)})["c0"] - 0.01) * (1 - np.exp(-2)) / 2, result["statistics"]["gain"]
    assert found["exceedance"]["probability"] == pytest.approx(np.mean(gain > -0.002), abs=0.005)
    assert list(found["quantiles"].values()) == pytest.approx(np.quantile(gain, LEVELS), rel=0.02)
    assert result.arrays["bands"][0, -1, 0] == pytest.approx(np.quantile(gain, 0.05), rel=0.05)
    assert result.surrogate("gain")(c0=0.002) == pytest.approx(-0.004 * (1 - np.exp(-2)), rel=0.02)


@pytest.mark.parametrize(("limit", "threshold"), [(1e-4, -5e-5), (1e-4, 0), (1e-5, -5e-6)])
def test_an_excess_over_a_low_limit_may_be_negative(limit, threshold):
    case = changed(
        fault("net_deposit"),
        parameters={"k": 8.0},
        initial={"u": 1},
        uncertain=lognormals({"k": (8, 0.5)}),
        quantities={"y": {"value": f"exp(-k) * u1 - {limit}", "at": [0.5]}},
        model={"species": 1, "D": 1},
        uq={"error_bound": False, "thresholds": {"y": threshold}},
    )
    result = thermo_fd.uq(case)
    exact = np.mean(np.exp(-drawn({"k": (8, 0.5)})["k"]) - limit > threshold)
    assert result["statistics"]["y"]["exceedance"]["probability"] == pytest.approx(exact, abs=0.01)
    assert not said(result, "probability")
