"""The posterior of estimate. It has a module of its own, since a plain fit should not wait for chaospy."""

from thermo_fd.analysis.estimation.estimate import Intervals, Minimum
from thermo_fd.analysis.posterior import sampler
from thermo_fd.analysis.posterior.predictor import Predictor
from thermo_fd.commands.job import Job
from thermo_fd.model.case import Case
from thermo_fd.results.summaries.posterior import record_posterior


def sample(job: Job, case: Case, minimum: Minimum, intervals: Intervals, jobs: int) -> None:
    with Predictor(case, minimum.misfit, job.comm, jobs) as predict:
        posterior = sampler.sample(minimum, intervals, case.settings.estimate, predict)
    record_posterior(job.result, minimum.misfit.data, posterior, [found.derived for found in intervals.derived])
