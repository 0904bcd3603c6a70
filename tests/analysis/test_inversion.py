"""Fields with a Gaussian prior, against the dense formula for a linear problem and a plain sampler for another."""

import itertools
import json
import shutil
import warnings

import numpy as np
import pytest
from scipy import optimize, special, stats
from scipy.spatial import distance
from support import box, changed, python, said, write_table

import thermo_fd
from thermo_fd.analysis.inversion import problem
from thermo_fd.analysis.inversion.spread import check
from thermo_fd.analysis.inversion.spread.chains import mixing
from thermo_fd.doubts import Kind
from thermo_fd.results.field_draws import draws_of

CORRELATIONS = {
    "gaussian": lambda r: np.exp(-(r**2)),
    "exponential": lambda r: np.exp(-r),
    "matern": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
}
SOURCE = {"distribution": "normal", "mean": 3.0, "std": 0.5, "correlation_length": 0.2, "covariance": "exponential"}
TIMES = (0.1, 0.2, 0.4)


def covariance(prior, points, others):
    spread = prior.get("std", prior.get("sigma"))
    return spread**2 * CORRELATIONS[prior["covariance"]](distance.cdist(points, others) / prior["correlation_length"])


def kinds(result):
    return {(doubt.kind, doubt.key) for doubt in result.doubts}


class Linear:
    """Colloids diffuse from a source s + b x, and from a start c. Every reading is linear in all three.

    Its matrices come from plain solves, one for each vertex, so they owe nothing to the adjoint.
    """

    def __init__(self, folder, cells=(24,), places=6, noise=0.005, fields=None, truth=0.0, seed=0):
        self.priors, rng = fields or {"s": SOURCE}, np.random.default_rng(seed)
        tables = {
            "parameters": {"s": 3.0, "b": 0.5, "c": 3.0},
            "mesh": box(*cells),
            "time": {"end": 0.4, "step": 0.05, "scheme": "bdf2"},
            "model": {"species": 1, "D": 0.05},
            "source": {"u": "s + b * x"},
            "initial": {"u": "0.1 * c"},
            "boundary": {wall: {"u": "no-flux"} for wall in ("left", "right", "bottom", "top")[: 2 * len(cells)]},
            "quantities": {"edge": {"integral": "u1 * x^8"}},
        }
        self.plain, self.at = thermo_fd.load_case(tables), rng.uniform(0, 0.8, (places, len(cells)))
        self.points, self.noise = self.plain.mesh.points, noise
        self.centre, self.matrix, self.by_b = self.responses(self.plain, self.at)
        blocks = [covariance(prior, self.points, self.points) for prior in self.priors.values()]
        self.prior = np.block([[a * (i == j) for j in range(len(blocks))] for i, a in enumerate(blocks)])
        true = rng.multivariate_normal(np.full(len(self.prior), truth), self.prior, method="eigh")
        self.clean = (self.centre + self.matrix @ true)[:-1]
        self.folder, self.measured = folder, self.clean + noise * rng.standard_normal(len(self.clean))

    def responses(self, case, at):
        """The readings and then the quantity: at the priors' centres, by each vertex's value, and by b."""
        simulation, size = thermo_fd.Simulation(case), len(case.mesh.points)

        def read(**values):
            solutions = simulation.solve({name: np.full(size, 3.0) for name in "sc"} | values, time=TIMES)
            rows = [case.mesh.interpolate(solution.u[0], at) for solution in solutions]
            return np.append(rows, solutions[-1].quantities["edge"])

        centre = read()
        columns = [read(**{name: 3 + 0.01 * unit}) - centre for name in self.priors for unit in np.eye(size)]
        return centre, 100 * np.transpose(columns), read(b=1.5) - centre

    def table(self, name="data.csv", rows=slice(None), **keys):
        axes = dict(zip("xy", np.tile(self.at, (len(TIMES), 1))[rows].T, strict=False))
        file = write_table(self.folder / name, t=np.repeat(TIMES, len(self.at))[rows], c=self.measured[rows], **axes)
        keys = {"std": self.noise} | keys
        return {"file": file, "time": "t", "at": list(axes), "measured": "c", "value": "u1"} | {
            key: value for key, value in keys.items() if value is not None
        }

    def case(self, **overrides):
        fields = {name: {"prior": prior} for name, prior in self.priors.items()}
        given = {"observations": [self.table()], "estimate": {"fields": fields, "refine": False}}
        return changed(changed(self.plain, **given), **overrides)

    def posterior(self, noise=None, b=None):
        """The mean and the covariance of the deviations. `b` is the mean and the deviation of that number's prior."""
        matrix, prior, mean = self.matrix[:-1], self.prior, np.zeros(len(self.prior))
        if b:
            matrix, prior = np.column_stack([matrix, self.by_b[:-1]]), np.pad(prior, (0, 1))
            prior[-1, -1], mean = b[1] ** 2, np.append(mean, b[0] - 0.5)
        noise = self.noise**2 * np.eye(len(matrix)) if noise is None else noise
        gain = np.linalg.solve(matrix @ prior @ matrix.T + noise, matrix @ prior).T
        return mean + gain @ (self.measured - self.centre[:-1] - matrix @ mean), prior - gain @ matrix @ prior

    def require(self, result, within=0.02, **given):
        mean, covariance = self.posterior(**given)
        std = np.sqrt(covariance.diagonal())
        found, found_std = (
            np.concatenate([result.arrays[f"field_{name}{end}"] for name in self.priors]) for end in ("", "_std")
        )
        assert result["converged"]
        assert np.abs((found - 3 - mean[: len(found)]) / std[: len(found)]).max() < within
        assert np.abs(found_std / std[: len(found)] - 1).max() < within
        if "b" in given:
            assert result["estimates"]["b"]["value"] == pytest.approx(0.5 + mean[-1], abs=within * std[-1])
            assert result["estimates"]["b"]["std"] == pytest.approx(std[-1], rel=within)


@pytest.fixture(autouse=True)
def quiet():
    with warnings.catch_warnings(action="ignore", category=thermo_fd.ResultWarning):
        yield


@pytest.fixture(scope="module")
def linear(tmp_path_factory):
    return Linear(tmp_path_factory.mktemp("linear"))


@pytest.fixture(scope="module")
def many_rows(tmp_path_factory):
    return Linear(tmp_path_factory.mktemp("many"), cells=(40,), places=400, noise=0.01)


@pytest.mark.parametrize(("kind", "cells"), [("exponential", (24,)), ("gaussian", (24,)), ("matern", (8, 6))])
def test_a_linear_problem_has_the_dense_posterior_and_no_warning(kind, cells, tmp_path):
    exact = Linear(tmp_path, cells, places=20, fields={"s": SOURCE | {"covariance": kind}})
    exact.require(result := thermo_fd.estimate(exact.case()))
    assert result["gaussian_check"]["holds"] and result["gaussian_check"]["effective_share"] > 0.99
    assert result.warnings == []


def test_two_fields_share_the_data(tmp_path):
    exact = Linear(tmp_path, fields={"s": SOURCE, "c": SOURCE | {"covariance": "matern", "std": 0.3}})
    exact.require(thermo_fd.estimate(exact.case()))


@pytest.mark.parametrize(
    ("unknown", "prior"),
    [
        ({"min": -50, "max": 50}, (0.5, 300)),
        ({}, (0.5, 300)),
        ({"prior": {"distribution": "normal", "mean": 0.2, "std": 0.4}}, (0.2, 0.4)),
        ({"prior": {"distribution": "uniform", "min": -30, "max": 90}}, (0.5, 300)),
        ({"prior": {"distribution": "beta", "alpha": 200, "beta": 200, "min": -7.8, "max": 8.2}}, (0.2, 0.4)),
    ],
)
def test_a_number_carries_the_fields_uncertainty(linear, unknown, prior):
    result = thermo_fd.estimate(linear.case(**{"estimate.parameters.b": unknown}))
    linear.require(result, b=prior)
    found = result["estimates"]["b"]
    assert np.diff(found["interval"]) == pytest.approx(2 * 1.96 * found["std"], rel=3e-3)
    assert result["gaussian_check"]["holds"]


def test_a_number_stops_at_its_bound_and_says_so(linear, monkeypatch):
    monkeypatch.setattr(check, "_MOST_DRAWS", 32)
    free = thermo_fd.estimate(linear.case(**{"estimate.parameters.b": {}}))["estimates"]["b"]
    lower = free["value"] + 2 * free["std"]
    case = linear.case(**{"estimate.parameters.b": {"min": lower, "max": 20}, "parameters.b": 10.0})
    result = thermo_fd.estimate(case)
    assert result["converged"] and result["estimates"]["b"]["value"] == pytest.approx(lower)
    mean, covariance = linear.posterior(b=(lower, 1e-9))
    assert np.abs((result.arrays["field_s"] - 3 - mean[:-1]) / np.sqrt(covariance.diagonal()[:-1])).max() < 0.02
    assert said(result, "b sits on its bound")


def test_a_number_that_nothing_reads_has_no_standard_error(linear):
    result = thermo_fd.estimate(
        linear.case(**{"parameters.idle": 1.0, "estimate.parameters.idle": {"min": 0, "max": 2}})
    )
    linear.require(result)
    assert result["estimates"]["idle"]["std"] is None and said(result, "cannot determine idle")


def test_the_rank_follows_the_spectrum_and_a_cut_one_warns(many_rows):
    many_rows.require(result := thermo_fd.estimate(many_rows.case(**{"estimate.parameters.b": {}})), b=(0.5, 300))
    assert result["hessian"]["rank"] < 60 and result["solves"] < 200 < result["observations"][0]["rows"] / 5
    cut = thermo_fd.estimate(many_rows.case(**{"estimate.max_rank": 6}))
    assert cut["hessian"]["rank"] == 6 and (Kind.POSTERIOR, "estimate.max_rank") in kinds(cut) - kinds(result)


def test_a_noise_that_is_not_given_is_found_for_each_file(many_rows):
    result = thermo_fd.estimate(many_rows.case(observations=[many_rows.table(std=None)]))
    level = result["observations"][0]["noise_level"]
    assert level == pytest.approx(np.std(many_rows.measured - many_rows.clean), rel=0.04)
    many_rows.require(result, noise=level**2 * np.eye(1200))
    halves = slice(0, None, 2), slice(1, None, 2)
    tables = [many_rows.table(f"{k}.csv", rows, std=None, weight=100.0**k) for k, rows in enumerate(halves)]
    each = thermo_fd.estimate(many_rows.case(observations=tables, **{"estimate.noise_levels": "each"}))
    assert [about["noise_level"] for about in each["observations"]] == pytest.approx([0.01, 0.1], rel=0.1)


def test_correlated_noise_is_found_and_whitened(tmp_path):
    exact = Linear(tmp_path, places=150, noise=0.01)
    exact.at = np.linspace(0, 0.8, 150)[:, None]
    exact.centre, exact.matrix, _ = exact.responses(exact.plain, exact.at)

    def noise(correlation):
        return np.kron(np.eye(3), 1e-4 * correlation ** np.abs(np.subtract.outer(*[np.arange(150)] * 2)))

    exact.measured = np.random.default_rng(1).multivariate_normal(exact.centre[:-1], noise(0.7))
    result = thermo_fd.estimate(exact.case(observations=[exact.table(noise="ar1")]))
    assert (found := result["observations"][0]["noise_correlation"]) == pytest.approx(0.7, abs=0.05)
    exact.require(result, noise=noise(found))


def test_data_that_conflict_with_the_prior_warn(tmp_path):
    exact = Linear(tmp_path, truth=3.0)
    exact.require(result := thermo_fd.estimate(exact.case()))
    assert (Kind.MISFIT, "estimate.fields.s.prior") in kinds(result)


def test_a_std_that_is_too_small_warns(many_rows):
    result = thermo_fd.estimate(many_rows.case(observations=[many_rows.table(std=0.007)]))
    assert (Kind.MISFIT, "observations") in kinds(result)


def test_the_effective_size_of_chains_is_that_of_their_correlation():
    draws = np.random.default_rng(0).standard_normal((4, 4000, 2))
    for k in range(1, 4000):
        draws[:, k] += [0.0, 0.8] * draws[:, k - 1]
    effective, disagreement = mixing(draws)
    assert effective == pytest.approx([16_000, 16_000 / 9], rel=0.15) and disagreement.max() < 1.01
    effective, disagreement = mixing(draws + np.arange(4)[:, None, None])
    assert effective.max() < 30 and disagreement.min() > 1.1


def predicted(case, folder, **overrides):
    settings = {"fit": str(folder), "error_bound": False}
    return thermo_fd.uq(changed(case, uq=settings, **{"accuracy.check": False} | overrides))


@pytest.fixture(scope="module")
def stored(linear, tmp_path_factory):
    """A fit of the field and a number, and its folder."""
    case = linear.case(**{"estimate.parameters.b.prior": {"distribution": "normal", "mean": 0.2, "std": 0.4}})
    return thermo_fd.estimate(changed(case, **{"estimate.refine": True}), out := tmp_path_factory.mktemp("fit")), out


def test_a_prediction_matches_the_dense_formula(linear, stored):
    mean, covariance = linear.posterior(b=(0.2, 0.4))
    row = np.append(linear.matrix[-1], linear.by_b[-1])
    std, result = np.sqrt(row @ covariance @ row), predicted(linear.plain, stored[1], **{"uq.samples": 2000})
    assert result["statistics"]["edge"]["mean"] == pytest.approx(linear.centre[-1] + row @ mean, abs=0.05 * std)
    assert result["statistics"]["edge"]["std"] == pytest.approx(std, rel=0.05)
    assert result["gaussian_check"]["edge"]["holds"] and Kind.POSTERIOR not in {d.kind for d in result.doubts}


def test_a_prediction_on_another_mesh_has_its_budget_and_its_bound(linear, stored):
    result = predicted(
        linear.plain,
        stored[1],
        **{"mesh.cells": [16], "uq.samples": 24, "uq.error_bound": True, "accuracy.check": True},
    )
    assert result["statistics"]["error_bound"]["mean"] > 0 and result["error_budget"]["edge"]["surrogate"] > 0


def test_draws_between_the_vertices_and_beyond_the_mesh_follow_the_prior_given_the_data(linear, stored):
    points, (mean, known) = np.array([[0.013], [0.41], [0.97], [1.3]]), linear.posterior(b=(0.2, 0.4))
    kriging = np.linalg.solve(linear.prior, covariance(SOURCE, linear.points, points)).T
    std = np.sqrt(0.25 - np.diag(kriging @ (linear.prior - known[:-1, :-1]) @ kriging.T))
    draws = draws_of(thermo_fd.load_result(stored[1]))
    assert draws.centre()["s"](points) == pytest.approx(3 + kriging @ mean[:-1], abs=0.02 * std.min())
    assert np.std([draws.draw([k])["s"](points) for k in range(1500)], axis=0) == pytest.approx(std, rel=0.06)


def test_the_report_maps_the_field(stored):
    assert {"field_1.png", "spectrum.png"} <= set(stored[0]["files"])
    assert "The most probable s runs from" in (stored[1] / "report.html").read_text()


def test_the_shift_is_that_of_a_fit_on_the_finer_mesh(tmp_path):
    exact = Linear(tmp_path, cells=(8,), noise=0.001, fields={"s": SOURCE | {"covariance": "gaussian"}})
    result = thermo_fd.estimate(exact.case(**{"estimate.refine": True}))
    finer = changed(exact.plain, **{"mesh.cells": [16], "time.step": 0.025})
    halves = np.transpose([np.interp(finer.mesh.points[:, 0], exact.points[:, 0], unit) for unit in np.eye(9)])
    exact.centre, matrix, _ = exact.responses(finer, exact.at)
    exact.matrix = matrix @ halves
    shift = 3 + exact.posterior()[0] - result.arrays["field_s"]
    misses = (result.arrays["field_s_shift"] - shift) / result.arrays["field_s_std"]
    assert np.abs(misses).max() < 0.2 * result["gaussian_fields"]["s"]["refinement_shift"]
    assert (Kind.ACCURACY, "estimate.refine") in kinds(result)


def test_draws_of_a_later_format_are_refused(linear, stored, tmp_path):
    shutil.copytree(stored[1], tmp_path, dirs_exist_ok=True)
    summary = json.loads((tmp_path / "summary.json").read_text())
    summary["stored_draws"]["format"] += 1
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    with pytest.raises(thermo_fd.InputError, match="Upgrade"):
        predicted(linear.plain, tmp_path)


def test_a_killed_fit_keeps_its_map_and_resumes(linear, tmp_path, monkeypatch):
    whole, calls, cost = thermo_fd.estimate(linear.case()), itertools.count(), problem.Problem.cost

    def killed(*arguments):
        if next(calls) == 3:
            raise KeyboardInterrupt
        return cost(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(problem.Problem, "cost", killed)
        thermo_fd.estimate(linear.case(), tmp_path)
    assert "field_s" in (kept := thermo_fd.load_result(tmp_path)).arrays and not kept["converged"]
    with pytest.raises(thermo_fd.InputError, match="uq.fit"):
        predicted(linear.plain, tmp_path)
    again = thermo_fd.estimate(linear.case(), tmp_path)
    assert again["reused_evaluations"] > 3 and np.array_equal(again.arrays["field_s_std"], whole.arrays["field_s_std"])


def test_experiments_share_the_field_and_have_numbers_of_their_own(linear):
    tables = [linear.table(f"{name}.csv", slice(k, None, 2), experiment=name) for k, name in enumerate("pq")]
    overrides = {"observations": tables, "experiments": {"p": {}, "q": {}}}
    linear.require(thermo_fd.estimate(linear.case(**overrides)))
    overrides |= {"estimate.parameters.b.each": True, "definitions.twice": "2 * b", "estimate.derived": ["twice"]}
    result = thermo_fd.estimate(linear.case(**overrides))
    columns = np.column_stack([linear.matrix[:-1], linear.by_b[:-1, None] * (np.arange(18)[:, None] % 2 == [0, 1])])
    known = np.linalg.inv(columns.T @ columns / linear.noise**2 + np.pad(np.linalg.inv(linear.prior), (0, 2)))
    assert result.arrays["covariance"] == pytest.approx(known[-2:, -2:], rel=0.01)
    assert result["derived"]["twice[q]"]["std"] == pytest.approx(2 * known[-1, -1] ** 0.5, rel=0.01)


class Heads:
    """A column with a lognormal conductivity. Its cells are resistances in series, so NumPy can solve it."""

    x, read_at = np.linspace(0, 1, 13), np.array([2, 5, 8, 10])

    def __init__(self, folder, sigma, std, unit=1.0):
        self.prior = {"distribution": "lognormal", "median": unit, "sigma": sigma}
        self.prior |= {"correlation_length": 0.3, "covariance": "exponential"}
        self.root, self.std = np.linalg.cholesky(covariance(self.prior, self.x[:, None], self.x[:, None])), std
        self.measured = self.heads(self.root @ np.random.default_rng(3).standard_normal(13))[self.read_at - 1]
        file = write_table(folder / "heads.csv", x=self.x[self.read_at], h=self.measured)
        left, right = {"head": {"value": 1}, "u": {"inflow": 0}}, {"head": {"value": 0}, "u": "outflow"}
        self.case = {
            "mesh": box(12),
            "time": {"end": 1, "step": 1},
            "flow": {"conductivity": unit},
            "model": {"species": 1, "D": 10 * unit},
            "boundary": {"left": left, "right": right},
            "quantities": {"well": {"value": "head", "at": [5 / 12]}, "flow": {"flux": "water", "through": "right"}},
            "observations": [{"file": file, "time": 1, "at": ["x"], "measured": "h", "value": "head", "std": std}],
            "estimate": {"fields": {"conductivity": {"prior": self.prior}}, "refine": False},
        }

    def heads(self, logarithms):
        resistance = np.cumsum(1 / (np.exp(logarithms[..., 1:]) + np.exp(logarithms[..., :-1])), axis=-1)
        return 1 - resistance / resistance[..., -1:]

    def residuals(self, germs):
        return (self.heads(germs @ self.root.T)[..., self.read_at - 1] - self.measured) / self.std

    def most_probable(self):
        found = optimize.least_squares(lambda germs: np.append(self.residuals(germs), germs), np.zeros(13), xtol=1e-12)
        return self.root @ found.x, np.sqrt(np.diag(self.root @ np.linalg.inv(found.jac.T @ found.jac) @ self.root.T))

    def weighted_prior(self):
        logarithms = (germs := np.random.default_rng(0).standard_normal((600_000, 13))) @ self.root.T
        weights = special.softmax(-np.sum(self.residuals(germs) ** 2, axis=1) / 2)
        assert 1 / (weights @ weights) > 1500
        return logarithms, weights


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_lognormal_field_is_that_of_a_dense_search_in_any_units(tmp_path, unit):
    exact = Heads(tmp_path, 0.2, 0.005, unit)
    (best, spread), result = exact.most_probable(), thermo_fd.estimate(exact.case)
    assert result.arrays["field_conductivity"] == pytest.approx(unit * np.exp(best), rel=0.02 * spread.min(), abs=0)
    assert result.arrays["field_conductivity_log_std"] == pytest.approx(spread, rel=0.02)
    std = stats.lognorm(spread, scale=unit * np.exp(best)).std()
    assert result.arrays["field_conductivity_std"] == pytest.approx(std, rel=0.02, abs=0)
    assert result["converged"] and result["gaussian_check"]["holds"]


def test_a_prediction_warns_of_the_quantity_that_the_gaussian_gets_wrong(tmp_path, monkeypatch):
    """Its draws miss precise heads, but the flow does not depend on that."""
    monkeypatch.setattr(check, "_MOST_DRAWS", 256)
    exact = Heads(tmp_path, 0.4, 0.001)
    assert thermo_fd.estimate(exact.case, tmp_path / "fit")["gaussian_check"]["holds"]
    result = predicted(exact.case, tmp_path / "fit", **{"uq.samples": 100})
    assert result["statistics"]["well"]["std"] > 1.5 * exact.std
    assert said(result, "may mislead for well") and not said(result, "may mislead for flow")


def test_a_wide_prior_with_precise_data_warns(tmp_path):
    exact = Heads(tmp_path, 4.0, 0.01)
    (best, spread), result = exact.most_probable(), thermo_fd.estimate(exact.case)
    assert result["converged"] and np.abs((np.log(result.arrays["field_conductivity"]) - best) / spread).max() < 0.05
    assert not result["gaussian_check"]["holds"] and (Kind.POSTERIOR, "estimate.posterior") in kinds(result)
    short = thermo_fd.estimate(changed(exact.case, **{"estimate.max_evaluations": 2}))
    assert not short["converged"] and (Kind.SEARCH, "estimate.max_evaluations") in kinds(short)


def test_the_chains_sample_the_posterior_and_a_prediction_draws_from_them(tmp_path, monkeypatch):
    monkeypatch.setattr(check, "_MOST_DRAWS", 32)
    exact = Heads(tmp_path, 1.5, 0.07)
    case = changed(exact.case, **{"estimate.posterior": True, "estimate.effective_draws": 200})
    result, (logarithms, weights) = thermo_fd.estimate(case, tmp_path / "fit"), exact.weighted_prior()
    mean, draws = weights @ logarithms, result.arrays["stored_deviations"]
    std = np.sqrt(weights @ (logarithms - mean) ** 2)
    assert result["posterior"]["converged"] and Kind.POSTERIOR not in {doubt.kind for doubt in result.doubts}
    assert np.abs((draws.mean(axis=0) - mean) / std).max() < 0.2
    assert result.arrays["field_conductivity_log_std"] == pytest.approx(std, rel=0.15)
    found, heads = predicted(exact.case, tmp_path / "fit", **{"uq.samples": 300}), exact.heads(logarithms)[:, 4]
    assert found["fit_draws"] == "posterior"
    assert found["statistics"]["well"]["std"] == pytest.approx(np.sqrt(np.cov(heads, aweights=weights)), rel=0.2)
    longer = predicted(exact.case, tmp_path / "fit", **{"uq.samples": 24, "mesh.size": [1.5]})
    assert said(longer, "reaches beyond") and not said(found, "reaches beyond")
    assert not thermo_fd.estimate(changed(case, **{"estimate.max_draws": 100}))["posterior"]["converged"]


def test_a_normal_field_that_would_turn_negative_does_not_claim_to_have_converged(tmp_path):
    exact = Heads(tmp_path, 2.5, 0.002)
    prior = SOURCE | {"mean": 1.0, "std": 1.0, "covariance": "gaussian", "correlation_length": 0.6}
    result = thermo_fd.estimate(changed(exact.case, **{"estimate.fields.conductivity.prior": prior}))
    assert result["failed_solves"]
    assert not result["converged"] and said(result, "lognormal prior keeps")


def test_two_ranks_find_the_same_field(tmp_path):
    exact = Linear(tmp_path, cells=(5, 4))
    (tmp_path / "case.json").write_text(json.dumps(exact.case().written))
    script = "import json, sys, thermo_fd; thermo_fd.estimate(json.load(open(sys.argv[1])), sys.argv[2])"
    python("-c", script, tmp_path / "case.json", tmp_path / "fit", ranks=2)
    exact.require(thermo_fd.load_result(tmp_path / "fit"))


def test_solves_are_not_reused_under_another_prior(linear, tmp_path, monkeypatch):
    def with_prior(mean):
        return linear.case(**{"estimate.parameters.b.prior": {"distribution": "normal", "mean": mean, "std": 0.4}})

    with monkeypatch.context() as patch:
        patch.setattr("thermo_fd.results.stores.FitMemory.discard", lambda _: None)
        thermo_fd.estimate(with_prior(0.2), tmp_path)
    linear.require(thermo_fd.estimate(with_prior(0.6), tmp_path, overwrite=True), b=(0.6, 0.4))


def test_further_starts_and_processes_find_the_same_posterior(linear):
    linear.require(thermo_fd.estimate(linear.case(estimate__starts=3), jobs=2))


def test_a_reading_far_below_its_limit_teaches_nothing(linear, tmp_path):
    file = write_table(tmp_path / "blank.csv", t=[0.1, 0.2], x=[0.9, 0.95], c=[0, 0])
    blank = linear.table() | {"file": file, "detection_limit": 100}
    linear.require(thermo_fd.estimate(linear.case(observations=[linear.table(), blank])))


def test_precise_logarithms_are_readings_with_a_relative_noise(tmp_path):
    exact = Linear(tmp_path, noise=2e-4)
    result = thermo_fd.estimate(exact.case(observations=[exact.table(std=1e-3, residual="log")]))
    exact.require(result, noise=np.diag((1e-3 * exact.measured) ** 2))
