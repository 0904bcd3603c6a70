"""Names reach the result as they were written."""

import numpy as np
import pytest

import thermo_fd
from thermo_fd.cli import main
from thermo_fd.results.inference_data import inference_data

CASE = """
mesh.shape = "vessel"
time = { end = 2, step = 0.02, scheme = "bdf2" }
model = { species = 1, A = 0.5 }
initial.u = 1
quantities.rate = { value = "A1" }
observations = [{ file = "d.csv", by = "run", time = "t", measured = "c", value = "u1" }]
estimate.parameters.A1 = { min = 0.01, max = 10, each = true }
uq = { error_bound = false, fit = "fit" }
"""


def test_the_run_1_10_is_not_the_run_1_1(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("thermo_fd.report.page.write_report", lambda *_: [])
    rates, times = {"1.1": 0.2, "1.10": 0.9}, np.linspace(0.1, 2, 12)
    rows = [f"{run},{t},{np.exp(-rate * t) + 0.002 * np.sin(40 * t)}" for run, rate in rates.items() for t in times]
    (tmp_path / "d.csv").write_text("\n".join(["run,t,c", *rows]))
    (tmp_path / "c.toml").write_text(CASE)
    thermo_fd.estimate("c.toml", "fit")
    for run, rate in rates.items():
        assert main(["uq", "c.toml", "--out", run, "--set", f"uq.experiment={run}"]) == 0
        assert thermo_fd.load_result(run)["statistics"]["rate"]["mean"] == pytest.approx(rate, rel=0.01)
    with pytest.raises(thermo_fd.InputError, match="1.1 may be '1.1' or '1.10'. Write the name in quotes"):
        thermo_fd.uq(thermo_fd.load_case("c.toml", {"uq.experiment": 1.10}))


def test_an_estimate_with_the_name_of_a_dimension_reaches_arviz():
    own = {f"A1[{run}]": {"parameter": "A1", "experiment": run} for run in "ab"}
    estimates = {"chain": {}, "chain_": {}, "draw": {}, "experiment": {}, **own}
    summary = {"observations": [], "posterior": {"effective_sample_size": 9.0, "pareto_k": 0.1}, "estimates": estimates}
    with pytest.warns(thermo_fd.ResultWarning, match="so the estimate of that name is called"):
        posterior = inference_data(summary, {"posterior_draws": np.tile(np.arange(6.0), (50, 1))}).posterior
    means = {name: float(draws.mean()) for name, draws in posterior.data_vars.items()}
    assert means == {"chain__": 0, "chain_": 1, "draw_": 2, "experiment_": 3, "A1": 4.5}
