"""The work of estimate."""

from collections.abc import Sequence
from typing import Any

from thermo_fd.analysis.estimation.campaign.team import Team
from thermo_fd.analysis.estimation.estimate import Intervals, Minimum, misfit_of
from thermo_fd.analysis.estimation.estimate import estimate as analysis
from thermo_fd.analysis.estimation.misfit import Misfit
from thermo_fd.analysis.workers import require_jobs_or_ranks
from thermo_fd.commands.job import Job
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model.case import Case
from thermo_fd.model.settings.observations import Observations
from thermo_fd.results.stores import FitMemory
from thermo_fd.results.summaries.estimation import record


def _fit(job: Job, case: Case, misfit: Misfit, jobs: int) -> None:
    """Once the minimum is found, whatever goes wrong is a failed computation, so that the fit is saved."""
    found: dict[type, Any] = {}
    try:
        for finding in analysis(case, misfit):
            record(job.result, case, finding)
            found[type(finding)] = finding
        if case.settings.estimate.posterior:
            from thermo_fd.commands import posterior

            misfit.team.dismiss()  # the posterior spreads its points instead
            posterior.sample(job, case, found[Minimum], found[Intervals], jobs)
    except Exception as error:
        if Minimum not in found or isinstance(error, ComputationError):
            raise
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise ComputationError(f"The fit is done, but the work after it failed. {cause}") from error


def estimate(
    job: Job, case: Case, experiments: Sequence[tuple[Case, list[Observations]]], jobs: int
) -> FitMemory | None:
    """Returns the stored solves, which are kept until the result is saved."""
    require_jobs_or_ranks(jobs, job.comm.size)
    memory = FitMemory(job.folder, case, experiments, job.comm, job.result.warn) if job.folder else None
    try:
        with Team(jobs) as team:
            if case.settings.estimate.has_gaussian_field:
                from thermo_fd.commands import inverting  # it loads chaospy, which a plain fit need not wait for

                inverting.fit(job, case, inverting.problem_of(case, experiments, job.comm, memory, team), jobs)
            else:
                _fit(job, case, misfit_of(case, experiments, job.comm, memory, team), jobs)
    finally:
        if memory:
            memory.flush()
            job.result.summary["reused_evaluations"] = memory.recalled
    return memory
