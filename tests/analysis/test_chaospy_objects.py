"""chaospy distributions going in, surrogates coming out, and random fields."""

import chaospy
import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc
from support import changed, column, fault, linear_amplitudes, linear_case, said

import thermo_fd
from thermo_fd import InputError, ResultWarning
from thermo_fd.analysis.uncertainty.marginals import Marginal
from thermo_fd.model.settings.uq import Distribution


def sweep(uncertain, out=None, **settings):
    case = linear_case(cells=64, step=0.01, time__scheme="bdf2", uncertain=uncertain)
    return thermo_fd.uq(changed(case, uq={"error_bound": False, **settings}), out)


def exact(**values):
    return linear_amplitudes(**values)[1] * 2 / np.pi


@pytest.mark.parametrize(
    "given",
    [
        chaospy.Gamma(2, 0.4),
        chaospy.Triangle(0.2, 0.5, 2),
        chaospy.Uniform(0.3, 2),
        0.2 + chaospy.Weibull(1.5),
        chaospy.LogNormal(-0.3, 0.8),
    ],
    ids=lambda given: type(given).__name__,
)
def test_any_distribution_goes_in_and_its_surrogate_comes_back_from_disk(given, tmp_path):
    found = sweep({"A1": given}, tmp_path)["statistics"]["deposit"]
    values = exact(A=given.inv((np.arange(20000) + 0.5) / 20000))
    assert [found["mean"], found["std"]] == pytest.approx([values.mean(), values.std()], abs=0.01 * values.std())
    surrogate, rates = thermo_fd.load_result(tmp_path).surrogate("deposit"), given.inv([0.1, 0.5, 0.9])
    assert surrogate(A1=rates) == pytest.approx(exact(A=rates), abs=0.02 * values.std())
    assert chaospy.E(surrogate.polynomial, surrogate.germ) == pytest.approx(found["mean"], rel=1e-6)
    assert chaospy.Std(surrogate.polynomial, surrogate.germ) == pytest.approx(found["std"], rel=1e-4)


def test_a_surrogate_of_several_inputs_is_chaospys_own_polynomial():
    wide = {"distribution": "lognormal", "median": 0.8, "sigma": 0.6}
    result = sweep({"A1": wide, "D1": {"distribution": "beta", "alpha": 0.5, "beta": 1.5, "min": 0.05, "max": 0.2}})
    surrogate, found = result.surrogate("deposit"), result["statistics"]["deposit"]
    assert surrogate(A1=1.0, D1=0.1) == pytest.approx(exact(A=1.0), rel=0.01)
    assert surrogate.polynomial(*surrogate.variables(A1=1.0, D1=0.1)) == pytest.approx(
        surrogate({"A1": 1.0, "D1": 0.1})
    )
    assert chaospy.E(surrogate.polynomial, surrogate.germ) == pytest.approx(found["mean"], rel=1e-6)
    assert chaospy.Std(surrogate.polynomial, surrogate.germ) == pytest.approx(found["std"], rel=1e-4)
    with pytest.warns(ResultWarning, match="outside"):
        surrogate(A1=1.0, D1=0.5)
    for wrong in (lambda: surrogate(A1=1.0), lambda: surrogate(A1="x", D1=0.1), lambda: result.surrogate("depot")):
        with pytest.raises(InputError, match="surrogate: "):
            wrong()


@pytest.mark.parametrize("name", ["uq_arrival", "uq_moments"])
def test_a_polynomial_of_high_order_keeps_its_moments(name):
    result = thermo_fd.uq(fault(name))
    surrogate, found = result.surrogate("effluent"), result["statistics"]["effluent"]
    assert chaospy.E(surrogate.polynomial, surrogate.germ) == pytest.approx(found["mean"], rel=1e-6)
    assert chaospy.Std(surrogate.polynomial, surrogate.germ) == pytest.approx(found["std"], rel=1e-3)


def test_the_polynomial_of_a_prediction_from_a_fit_has_its_moments(tmp_path):
    thermo_fd.estimate(column(time__step=0.1, estimate__refine=False), tmp_path)
    result = thermo_fd.uq(column(time__step=0.1, uq={"fit": tmp_path, "error_bound": False}))
    surrogate, found = result.surrogate("retained"), result["statistics"]["retained"]
    assert chaospy.E(surrogate.polynomial, surrogate.germ) == pytest.approx(found["mean"], rel=1e-3)
    assert chaospy.Std(surrogate.polynomial, surrogate.germ) == pytest.approx(found["std"], rel=0.01)


@pytest.mark.parametrize("covariance", ["gaussian", "exponential"])
def test_a_random_field_matches_monte_carlo(covariance):
    field = {
        "distribution": "lognormal",
        "median": 0.3,
        "sigma": 0.5,
        "correlation_length": 3,
        "covariance": covariance,
    }
    case = column(mesh__cells=[50], time__step=0.1, time__end=3, observations=[], uncertain={"A1": field})
    # The exponential field is rough, so it is sampled, and then its tolerance is on the mean.
    settings = {"tolerance": 0.05} if covariance == "gaussian" else {}
    result = thermo_fd.uq(changed(case, uq={"error_bound": False, **settings}))
    distance = np.abs(case.mesh.points - case.mesh.points.T) / 3
    variances, axes = np.linalg.eigh(np.exp(-(distance**2 if covariance == "gaussian" else distance)))
    draws = qmc.MultivariateNormalQMC(np.zeros(51), rng=1).random(1024) @ (axes * np.sqrt(np.abs(variances))).T[::-1]
    simulation = thermo_fd.Simulation(case)
    values = np.array([simulation.solve({"A1": 0.3 * np.exp(0.5 * draw)}).quantities["retained"] for draw in draws])
    found = result["statistics"]["retained"]
    assert [found["mean"], found["std"]] == pytest.approx([values.mean(), values.std()], rel=0.02)
    assert found["sobol_total"] == pytest.approx({"A1": 1})


def test_a_field_has_one_sobol_index_and_too_few_modes_are_warned_of():
    field = {"distribution": "lognormal", "median": 0.8, "sigma": 0.2, "correlation_length": 0.3, "terms": 2}
    result = sweep({"A1": field, "D1": {"distribution": "uniform", "min": 0.05, "max": 0.2}}, gradients=True)
    indices = result["statistics"]["deposit"]["sobol_first"]
    assert list(indices) == ["A1", "D1"] and sum(indices.values()) == pytest.approx(1, abs=0.01)
    assert said(result, "uncertain.A1.terms")


def test_a_discrete_distribution_takes_only_its_own_values():
    assert set(sweep({"A1": chaospy.DiscreteUniform(1, 3)}, samples=12).arrays["sample_inputs"].ravel()) == {1, 2, 3}


def test_chaospys_normal_distributions_can_be_correlated():
    given = {"A1": chaospy.Normal(0.8, 0.1), "D1": chaospy.LogNormal(np.log(0.1), 0.2)}
    tables = {
        "A1": {"distribution": "normal", "mean": 0.8, "std": 0.1},
        "D1": {"distribution": "lognormal", "median": 0.1, "sigma": 0.2},
    }
    ours, theirs = (
        sweep(inputs, correlations=[["A1", "D1", 0.7]])["statistics"]["deposit"]["std"] for inputs in (given, tables)
    )
    assert ours == pytest.approx(theirs, rel=1e-6)


def test_the_germ_can_be_sampled_and_integrated_over():
    result = sweep({"A1": {"distribution": "lognormal", "median": 0.8, "sigma": 1.2}, "B1": chaospy.Uniform(0, 1)})
    surrogate, mean = result.surrogate("deposit"), result["statistics"]["deposit"]["mean"]
    assert surrogate.polynomial(*surrogate.germ.sample(4096, rule="sobol")).mean() == pytest.approx(mean, rel=2e-3)
    nodes, weights = chaospy.generate_quadrature(12, surrogate.germ, rule="gaussian")
    assert weights @ surrogate.polynomial(*nodes) == pytest.approx(mean, rel=1e-6)


def test_a_distribution_of_lambdas_reaches_other_processes():
    given = chaospy.UserDistribution(cdf=lambda x: x**2, ppf=lambda q: q**0.5, lower=lambda: 0, upper=lambda: 1)
    case = linear_case(uncertain={"A1": given}, uq={"error_bound": False, "samples": 6})
    assert thermo_fd.uq(case, jobs=2)["statistics"] == thermo_fd.uq(case)["statistics"]


def test_inputs_that_depend_on_each_other_are_refused():
    p = chaospy.Uniform(0.1, 0.5)
    with pytest.raises(InputError, match=r"uncertain\.B1: it depends on uncertain\.A1"):
        sweep({"A1": p, "B1": 0.6 - p})
    assert set(linear_case(uncertain={"A1": p, "B1": p}).settings.uq.uncertain) == {"A1", "B1"}


def test_a_distribution_with_no_quantile_function_finds_its_stored_samples(tmp_path):
    own = chaospy.UserDistribution(cdf=lambda x: x**2, lower=lambda: 0, upper=lambda: 1)
    case = linear_case(uncertain={"A1": own}, uq={"error_bound": False, "samples": 8})
    samples = [thermo_fd.uq(case, tmp_path, overwrite=True)["samples"] for _ in range(2)][-1]
    assert samples["reused"] == 8


@pytest.mark.parametrize(
    "given",
    [
        Distribution("beta", {"alpha": 480, "beta": 720, "min": 0, "max": 1}),
        Distribution("chaospy", {}, chaospy.Beta(480, 720)),
    ],
)
def test_a_narrow_beta_has_its_density(given):
    values = np.linspace(0.35, 0.45, 9)
    logs = Marginal.of("key", given).log_density(values) - stats.beta(480, 720).logpdf(values)
    assert np.ptp(logs) < 1e-5
