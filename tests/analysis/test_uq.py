import numpy as np
import pytest
from scipy import stats
from support import box, changed, column, linear_amplitudes, linear_case

import thermo_fd
from thermo_fd import ComputationError, InputError
from thermo_fd.analysis.uncertainty.sampling import Sampler
from thermo_fd.report.digest import as_text
from thermo_fd.workbench import WORLD


def uniform(low, high):
    return {"distribution": "uniform", "min": low, "max": high}


def formula_case(formula, uncertain, **settings):
    """A case whose one quantity is just a formula in the parameters."""
    tables = {"mesh": box(2), "time": {"end": 1, "step": 1}, "model": {"species": 1, "D": 1}}
    tables |= {"parameters": dict.fromkeys(uncertain, 1.0), "quantities": {"f": {"integral": formula}}}
    return changed(tables, uncertain=uncertain, uq={"error_bound": False, **settings})


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"order": 3},
        {"order": 3, "method": "regression"},
        {"order": 4, "method": "sparse", "samples": 40},
        {"gradients": True},
    ],
)
def test_statistics_of_a_linear_case_match_the_closed_form(settings):
    uncertain = {"D1": uniform(0.05, 0.25), "A1": {"distribution": "lognormal", "median": 0.8, "sigma": 0.2}}
    case = linear_case(
        cells=100, step=0.008, time__scheme="bdf2", uncertain=uncertain, uq={"error_bound": False, **settings}
    )
    result = thermo_fd.uq(case)
    (d, wd), (a, wa) = np.polynomial.legendre.leggauss(20), np.polynomial.hermite_e.hermegauss(20)
    wd, wa = wd / wd.sum(), wa / wa.sum()
    amplitude = linear_amplitudes(D=0.15 + 0.1 * d[:, None], A=0.8 * np.exp(0.2 * a))[1]
    values = 2 / np.pi * amplitude
    mean = wd @ values @ wa
    variance = wd @ (values - mean) ** 2 @ wa
    first = np.array([wd @ (values @ wa - mean) ** 2, (wd @ values - mean) ** 2 @ wa]) / variance
    found = result["statistics"]["deposit"]
    assert found["mean"] == pytest.approx(mean, rel=1e-3)
    assert found["std"] == pytest.approx(np.sqrt(variance), rel=1e-2)
    assert list(found["sobol_first"].values()) == pytest.approx(first, abs=0.01)
    assert list(found["sobol_total"].values()) == pytest.approx(1 - first[::-1], abs=0.01)
    assert result.arrays["field_std"][2, 50] == pytest.approx(np.pi / 2 * np.sqrt(variance), rel=0.02)
    # The bands see no gradients, so they are only as good as their own validation error says.
    reach = found["std"] * (0.01 + 3 * result["validation_errors"]["bands"]["deposit"])
    assert result.arrays["bands"][:, -1, 0] == pytest.approx(list(found["quantiles"].values()), abs=reach)
    assert all("are rough" in warning and "gradients" in settings for warning in result.warnings)


def test_ishigami_indices():
    case = formula_case("sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)", dict.fromkeys("abc", uniform("-pi", "pi")))
    found = thermo_fd.uq(case)["statistics"]["f"]
    assert list(found["sobol_first"].values()) == pytest.approx([0.3139, 0.4424, 0], abs=0.01)
    assert list(found["sobol_total"].values()) == pytest.approx([0.5576, 0.4424, 0.2437], abs=0.01)
    assert found["validation_error"] <= 0.01


@pytest.mark.parametrize("settings", [{"order": 6}, {"tolerance": 1e-4}])
@pytest.mark.parametrize(
    ("written", "exact"),
    [
        (uniform(1e15, 3e15), stats.uniform(1e15, 2e15)),
        ({"distribution": "normal", "mean": 300, "std": 0.5}, stats.norm(300, 0.5)),
        ({"distribution": "lognormal", "median": 1e-11, "sigma": 0.5}, stats.lognorm(0.5, scale=1e-11)),
        ({"distribution": "log-uniform", "min": 0.1, "max": 10}, stats.loguniform(0.1, 10)),
        ({"distribution": "beta", "alpha": 2, "beta": 5, "min": 1, "max": 3}, stats.beta(2, 5, 1, 2)),
        ({"distribution": "truncnormal", "mean": 1, "std": 2, "min": 0}, stats.truncnorm(-0.5, np.inf, 1, 2)),
    ],
)
def test_each_distribution_matches_scipy(written, exact, settings):
    found = thermo_fd.uq(formula_case("a", {"a": written}, thresholds={"f": exact.ppf(0.9)}, **settings))["statistics"][
        "f"
    ]
    assert [found["mean"], found["std"]] == pytest.approx([exact.mean(), exact.std()], rel=2e-3, abs=0)
    assert list(found["quantiles"].values()) == pytest.approx(exact.ppf([0.05, 0.5, 0.95]), abs=0.005 * exact.std())
    assert found["exceedance"]["probability"] == pytest.approx(0.1, abs=0.002)


@pytest.mark.parametrize("gradients", [False, True])
def test_correlated_inputs_have_the_right_spread_and_no_sobol_indices(gradients):
    normal = {name: {"distribution": "normal", "mean": 1, "std": std} for name, std in (("a", 0.1), ("b", 0.2))}
    found = thermo_fd.uq(formula_case("a + b", normal, correlations=[["a", "b", -0.8]], gradients=gradients))[
        "statistics"
    ]["f"]
    assert found["std"] == pytest.approx(np.sqrt(0.01 + 0.04 - 2 * 0.8 * 0.02), rel=1e-6)
    assert "sobol_first" not in found and "sobol_total" not in found


def test_sparse_regression_finds_a_few_terms_among_many_parameters():
    uncertain = {f"p{k}": uniform(-1, 1) for k in range(12)}
    result = thermo_fd.uq(formula_case("p0^3 + 2*p3*p7 + p11", uncertain))
    assert result["statistics"]["f"]["std"] == pytest.approx(np.sqrt(1 / 7 + 4 / 9 + 1 / 3), rel=1e-3)
    assert result["samples"]["count"] < 150  # a full cubic has 455 terms


def test_a_constant_output_has_undefined_indices_and_a_poor_surrogate_says_so(tmp_path):
    assert thermo_fd.uq(formula_case("2", {"a": uniform(0, 1)}), tmp_path)["statistics"]["f"]["sobol_first"] == {
        "a": None
    }
    assert any(
        "Poor surrogate" in w for w in thermo_fd.uq(formula_case("abs(a)", {"a": uniform(-1, 1)}, order=2)).warnings
    )


def test_non_physical_distributions_are_named_before_any_sample(tmp_path):
    with pytest.raises(InputError, match="uncertain.D1.*non-physical"):
        thermo_fd.uq(linear_case(uncertain={"D1": {"distribution": "normal", "mean": 0.1, "std": 0.1}}), tmp_path)
    assert not list(tmp_path.iterdir())
    thin_tail = linear_case(uncertain={"D1": {"distribution": "normal", "mean": 0.1, "std": 0.025}})
    assert "uncertain.D1" in thermo_fd.check(thin_tail).warnings[0]


@pytest.mark.parametrize("settings", [{"samples": 20}, {"order": 7}])
def test_failed_samples_are_reported_with_their_inputs(settings):
    result = thermo_fd.uq(formula_case("log(a)", {"a": uniform(-0.3, 2)}, **settings))
    assert result["samples"]["failed"]
    assert all(failure["inputs"]["a"] < 0 for failure in result["samples"]["failed"])
    assert any("samples failed" in warning for warning in result.warnings)
    with pytest.raises(ComputationError, match="samples failed"):
        thermo_fd.uq(formula_case("log(a)", {"a": uniform(-2, -1)}, **settings))


def test_samples_are_reused_only_for_the_same_problem(tmp_path):
    case = formula_case("a^2", {"a": uniform(0, 1)})
    first = thermo_fd.uq(case, tmp_path)
    next((tmp_path / "samples").glob("*/*.npz")).write_bytes(b"damaged")
    again = thermo_fd.uq(case, tmp_path, overwrite=True)
    assert again["samples"]["reused"] == first["samples"]["count"] - 1
    assert again["statistics"] == first["statistics"]
    other = thermo_fd.uq(changed(case, quantities__f__integral="2*a^2"), tmp_path, overwrite=True)
    assert other["samples"]["reused"] == 0
    assert other["statistics"]["f"]["mean"] == pytest.approx(2 / 3)


def test_the_bound_follows_the_sampled_data_and_the_plan_meets_its_tolerance():
    uncertain = {"D1": uniform(0.05, 0.3), "doubt": uniform(0, 2e-4)}
    case = linear_case(cells=12, step=0.04, parameters={"doubt": 1e-4}, data_error={"u": "doubt"}, uncertain=uncertain)
    result = thermo_fd.uq(changed(case, plan={"tolerance": 0.008, "confidence": 0.9}))
    (diffusivity, doubt), outputs = result.arrays["sample_inputs"][3], result.arrays["sample_outputs"][3]
    alone = thermo_fd.converge(changed(case, model__D=diffusivity, parameters__doubt=doubt))["error_bound"]
    assert outputs[1] == pytest.approx(alone["value"], rel=0.03)
    planned = thermo_fd.load_case(case, {**result["plan"]["set"], "uq": {"samples": 20, "seed": 5}})
    bounds = thermo_fd.uq(planned).arrays["sample_outputs"][:, 1]
    assert 0.75 * 0.008 < np.quantile(bounds, 0.9) <= 0.008
    hopeless = thermo_fd.uq(changed(case, plan={"tolerance": 1e-4}, uq={"samples": 6}))["plan"]
    assert not hopeless["feasible"]
    assert "data error alone" in hopeless["advice"]


def test_on_a_fine_mesh_the_sampled_constants_still_match_converge():
    case = linear_case(2, 48, 0.2, data_error={"theta": 1}, model__F=0.5, mollifier={"radius": 0.3})
    sweep = thermo_fd.uq(changed(case, uncertain={"A1": uniform(0.7999, 0.8001)}, uq={"samples": 4}))["statistics"]
    bound = thermo_fd.converge(case)["error_bound"]
    assert [sweep[name]["mean"] for name in ("C4", "C5", "C6")] == pytest.approx(
        [bound[name] for name in ("C4", "C5", "C6")], rel=0.005
    )


def test_sweeps_share_their_communicator_so_that_none_is_freed_under_another():
    case = formula_case("a", {"a": uniform(0, 1)})
    assert Sampler(case, None, WORLD, 1).bench.comm == Sampler(case, None, WORLD, 1).bench.comm


@pytest.mark.parametrize("settings", [{"samples": 24}, {"order": 3}])
def test_a_bound_that_nobody_asked_for_is_sketched_from_few_samples_and_gets_one_line(settings, tmp_path):
    case = column(mesh__cells=[60], time__step=0.1, observations=[], uncertain={"A1": uniform(0.2, 0.6)}, uq=settings)
    sketch = thermo_fd.uq(case, tmp_path)
    full = thermo_fd.uq(changed(case, uq__error_bound=True), tmp_path, overwrite=True)
    assert sketch["bound_samples"] == 5 and full["bound_samples"] == full["samples"]["count"]
    assert full["samples"]["reused"] == 0  # they lack the bound
    assert sketch["statistics"]["retained"] == full["statistics"]["retained"]
    for name in ("error_bound", "C5"):
        assert sketch["statistics"][name]["mean"] == pytest.approx(full["statistics"][name]["mean"], rel=0.02)
    text = as_text(sketch)
    assert "C4" not in text + " ".join(sketch.warnings) and text.count("error bound") == 1
