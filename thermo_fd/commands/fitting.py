"""The command estimate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from thermo_fd.commands.job import Folder, Job, require_jobs
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.inputs.case.casefile import CaseSource, load_case
from thermo_fd.inputs.data.observations import read_experiments
from thermo_fd.model.case import Case
from thermo_fd.model.checks.meaning import meaning_warnings
from thermo_fd.model.settings import Observations
from thermo_fd.results.record import Result

if TYPE_CHECKING:
    from thermo_fd.analysis.estimation.estimate import Intervals, Minimum
    from thermo_fd.analysis.estimation.misfit import Misfit


def describe_data(result: Result, experiments: Sequence[tuple[Case, Sequence[Observations]]]) -> None:
    result.summary["observations"] = []
    for data in (data for _, files_read in experiments for data in files_read):
        source = data.source
        counts = {"rows": len(data.times), "missing": len(data.missing_lines), "censored": int(data.censored.sum())}
        result["observations"].append(
            {"file": data.label, "value": data.value_text, "residual": "log" if data.log else "linear", **counts}
            | {key: text for key in ("label", "unit", "experiment") if (text := getattr(source, key))}
        )
        result.doubt(Doubt(Kind.DATA, data.label, f"{data.label}: {remark}") for remark in data.remarks)


def _sample(job: Job, case: Case, minimum: Minimum, intervals: Intervals, jobs: int) -> None:
    from thermo_fd.analysis.posterior.predictor import Predictor
    from thermo_fd.analysis.posterior.sampler import sample
    from thermo_fd.results.summaries.posterior import record_posterior

    with Predictor(case, minimum.misfit, job.comm, jobs) as predict:
        posterior = sample(minimum, intervals, case.settings.estimate, predict)
    record_posterior(job.result, minimum.misfit.data, posterior)


def _fit(job: Job, case: Case, misfit: Misfit, jobs: int) -> None:
    """Once the minimum is found, whatever goes wrong is a failed computation, so that the fit is saved."""
    from thermo_fd.analysis.estimation.estimate import Intervals, Minimum
    from thermo_fd.analysis.estimation.estimate import estimate as analysis
    from thermo_fd.results.summaries.estimation import record

    found: dict[type, Any] = {}
    try:
        for finding in analysis(case, misfit):
            record(job.result, case, finding)
            found[type(finding)] = finding
        if case.settings.estimate.posterior:
            _sample(job, case, found[Minimum], found[Intervals], jobs)
    except Exception as error:
        if Minimum not in found or isinstance(error, ComputationError):
            raise
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise ComputationError(f"The fit is done, but the work after it failed. {cause}") from error


def estimate(
    case: CaseSource, out: Folder = None, *, overwrite: bool = False, jobs: int = 1, comm: Any = None
) -> Result:
    """Fit the parameters and fields in [estimate] to the [[observations]]. A posterior is sampled on `jobs` processes.

    With `out`, its solves are kept there until it is done, so that it resumes if it was killed.
    """
    case = load_case(case)
    if not case.settings.estimate.unknowns:
        raise InputError("estimate.parameters: name at least one parameter to estimate.")
    if not case.settings.observations:
        raise InputError("observations: estimate needs at least one [[observations]] table.")
    require_jobs(jobs)
    experiments = read_experiments(case)
    job = Job("estimate", case, out, overwrite, comm)
    describe_data(job.result, experiments)
    job.result.doubt(warning for own, _ in experiments for warning in meaning_warnings(own))
    with job.working() as result:
        from thermo_fd.analysis.estimation.estimate import misfit_of
        from thermo_fd.analysis.workers import require_jobs_or_ranks
        from thermo_fd.results.stores import FitMemory

        require_jobs_or_ranks(jobs, job.comm.size)
        memory = FitMemory(job.folder, case, experiments, job.comm) if job.folder else None
        try:
            _fit(job, case, misfit_of(case, experiments, job.comm, memory), jobs)
        finally:
            if memory:
                memory.flush()
                result.summary["reused_evaluations"] = memory.recalled
    if memory:
        memory.discard()
    return result
