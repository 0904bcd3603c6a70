"""The work of estimate where a field has a Gaussian prior, and the check of a prediction from such a fit."""

import numpy as np

from thermo_fd.analysis.inversion.invert import invert, problem_of
from thermo_fd.analysis.inversion.problem import Problem
from thermo_fd.analysis.inversion.spread.check import LEAST_SHARE, predictions_at, shift_of
from thermo_fd.commands.job import Job
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model.case import Case
from thermo_fd.results.record import Record
from thermo_fd.results.summaries.inversion import Recorder, beyond_the_chains, record_prediction_check
from thermo_fd.workbench import Values, Workbench

__all__ = ["check_prediction", "fit", "problem_of"]


def fit(job: Job, case: Case, problem: Problem, jobs: int) -> None:
    """Once the most probable field is found, whatever goes wrong is a failed computation, so that it is saved."""
    record = Recorder(job.result, case)
    try:
        for finding in invert(case, problem, jobs):
            record(finding)
    except InputError as error:
        if record.best is None:
            raise
        raise ComputationError(f"The fit is done, but the work after it failed. {error}") from error


def check_prediction(result: Record, bench: Workbench, fit: Record | None, medians: Values) -> None:
    """Solve for the quantities at the draws that checked the fit, and see what their weights do to each.

    Any further uncertain inputs stay at their `medians`. A fit whose weights are of no use has warned already.
    """
    if fit is None or "stored_draws" not in fit:
        return
    result.summary["fit_draws"] = fit["stored_draws"]["kind"]
    if result["fit_draws"] == "posterior":
        result.doubt(beyond_the_chains(fit, bench.case))
    share = fit.summary.get("gaussian_check", {}).get("effective_share", 0)
    if result["fit_draws"] != "normal" or share < LEAST_SHARE or not bench.case.quantities:
        return
    log_weights = fit.arrays["check_log_weights"]
    values = predictions_at(bench, medians, fit["stored_draws"]["seed"], fit.arrays["check_mends"])
    solved = np.isfinite(values).all(axis=(0, 2))
    if np.isfinite(log_weights[solved]).any():  # else the sweep has said that its samples fail
        plain, mended = values[:, solved]
        found = shift_of(plain, mended, log_weights[solved])
        record_prediction_check(result, list(bench.case.quantities), plain.std(axis=0), found)
