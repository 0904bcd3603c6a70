"""Statistics of outputs that level off, under wide inputs. The references are brute-force quadratures."""

import numpy as np
import pytest
from scipy import stats
from support import box, changed, fault, said

import thermo_fd


def of_formula(formula, uncertain, **settings):
    tables = {"mesh": box(2), "time": {"end": 1, "step": 1}, "model": {"species": 1, "D": 1}}
    tables |= {"parameters": dict.fromkeys(uncertain, 1.0), "quantities": {"f": {"integral": formula}}}
    return thermo_fd.uq(changed(tables, uncertain=uncertain, uq={"error_bound": False, **settings}))


def lognormal(median, sigma):
    return {"distribution": "lognormal", "median": median, "sigma": sigma}


@pytest.mark.parametrize(
    ("name", "more", "mean", "std"),
    [
        ("uq_arrival", {}, 0.527, 0.339),
        ("uq_arrival", {"model__A": 0.5, "uncertain__A1": lognormal(0.5, 0.5)}, 0.339, 0.241),
        ("uq_moments", {}, 0.402, 0.323),
    ],
)
def test_an_effluent_has_its_true_moments_and_nothing_negative(name, more, mean, std):
    result = thermo_fd.uq(fault(name, **more))
    found = result["statistics"]["effluent"]
    assert [found["mean"], found["std"]] == pytest.approx([mean, std], abs=0.002)
    assert result["samples"]["count"] <= 200 and not said(result, "Poor")
    assert found["quantiles"]["0.05"] >= 0
    assert result.arrays["bands"].min() >= 0 and result.arrays["field_mean"].min() >= 0
    assert result.arrays["series_std"].max() < 0.5 and result.arrays["field_std"][1].max() < 0.5
    if more:
        assert found["sobol_total"]["A1"] == pytest.approx(0.12, abs=0.01)


@pytest.mark.parametrize("settings", [{}, {"order": 3}])
@pytest.mark.parametrize(("alpha", "beta"), [(0.5, 1.5), (1.3, 0.7), (0.3, 0.7), (0.5, 0.5)])
def test_beta_distributions_whose_recurrence_chaospy_has_wrong(alpha, beta, settings):
    found = of_formula("a", {"a": {"distribution": "beta", "alpha": alpha, "beta": beta}}, **settings)["statistics"][
        "f"
    ]
    assert [found["mean"], found["std"]] == pytest.approx(
        [stats.beta(alpha, beta).mean(), stats.beta(alpha, beta).std()], rel=2e-3
    )


@pytest.mark.parametrize(
    "settings", [{"order": 10, "method": "regression"}, {"order": 12}, {"samples": 14}, {"gradients": True}]
)
def test_whatever_the_settings_a_result_is_right_or_called_poor(settings):
    result = of_formula("exp(-a)", {"a": lognormal(1, 1.5)}, **settings)
    z, weights = np.polynomial.hermite_e.hermegauss(200)
    values = np.exp(-np.exp(1.5 * z))
    mean = np.average(values, weights=weights)
    std, found = np.average((values - mean) ** 2, weights=weights) ** 0.5, result["statistics"]["f"]
    assert [found["mean"], found["std"]] == pytest.approx(
        [mean, std], abs=(0.2 if said(result, "Poor") else 0.02) * std
    )
    assert found["quantiles"]["0.05"] >= 0


def test_a_quantile_that_is_truly_negative_stays_so():
    found = of_formula("a", {"a": {"distribution": "normal", "mean": 1, "std": 0.7}})["statistics"]["f"]
    assert found["quantiles"]["0.05"] == pytest.approx(stats.norm(1, 0.7).ppf(0.05), abs=0.003)


def test_an_unstable_sample_is_a_failed_one():
    rate = {"distribution": "loguniform", "min": 0.5, "max": 60}
    case = fault("fast_aggregation", model__species=3, aggregation__kernel="constant", uncertain={"rate": rate})
    case = changed(case, time={"end": 2, "step": 0.1}, uq={"error_bound": False, "max_samples": 48})
    result = thermo_fd.uq(case)
    assert said(result, "samples failed", "time.step")
    assert min(failure["inputs"]["rate"] for failure in result["samples"]["failed"]) > 5
    assert result.arrays["sample_outputs"].min() > 0
    resolved = thermo_fd.uq(changed(case, time__step=0.001))
    assert resolved["statistics"]["monomers"]["mean"] == pytest.approx(0.1005, abs=0.001)
    assert not resolved.warnings


def test_a_mesh_that_suits_the_median_but_not_the_tail_is_named():
    wide = {"uncertain": {"D1": lognormal(0.01, 0.8)}, "uq__samples": 24}
    assert said(thermo_fd.uq(fault("uq_moments", **wide)), "of the inputs", "Péclet", "mesh.cells")


@pytest.mark.parametrize("seed", [1, 8, 9])
def test_a_few_samples_that_straddle_a_kink_do_not_end_the_sweep(seed):
    found = of_formula("exp(-max(0, 2*(a - 1)))", {"a": lognormal(1, 0.7)}, seed=seed)["statistics"]["f"]
    assert found["quantiles"]["0.5"] == pytest.approx(1, abs=0.06 * found["std"])
