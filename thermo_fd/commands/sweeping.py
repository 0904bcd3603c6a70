"""The command uq."""

from __future__ import annotations

import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thermo_fd.commands.fitting import estimate
from thermo_fd.commands.job import Folder, Job, require_jobs
from thermo_fd.doubts import Kind
from thermo_fd.errors import ComputationError, InputError, ResultWarning
from thermo_fd.inputs.case.casefile import CaseSource, load_case
from thermo_fd.model.checks.smoothness import derivative_warnings
from thermo_fd.results.fitted import case_to_sample, doubts_to_carry, effective_draws_of, load_fit, with_fit
from thermo_fd.results.record import Result

if TYPE_CHECKING:
    from thermo_fd.analysis.accuracy.twins import Twins
    from thermo_fd.analysis.uncertainty.uq import Statistics, Sweep
    from thermo_fd.workbench import Workbench


def _inspect(job: Job, sweep: Sweep) -> None:
    case, medians = sweep.case, sweep.inputs.medians()
    job.inspect(case, medians, list(medians))
    job.result.doubt(sweep.doubts)
    if case.settings.uq.gradients:
        read = [quantity.expression for quantity in case.quantities.values()]
        job.result.doubt(derivative_warnings(case, {**case.parameters, **medians}, medians, read))


def _judge_probabilities(result: Result, twins: Twins, found: Statistics, effective_draws: float | None) -> None:
    """The mesh and the step are judged where the output crosses its threshold, not at the median inputs."""
    from thermo_fd.analysis.accuracy.errors import quantity_errors
    from thermo_fd.analysis.uncertainty.exceedance import Exceedance
    from thermo_fd.analysis.uncertainty.resolution import values_at
    from thermo_fd.results.summaries.exceedance import record_exceedance

    case = twins.base.case
    for name, threshold in (case.settings.uq.thresholds or {}).items():
        exceedance, error = Exceedance(found.spreads[name], threshold, effective_draws), None
        if case.settings.accuracy.check and name in case.quantities:
            with suppress(ComputationError, InputError):  # the result then says that this part is missing
                error = quantity_errors(twins, values_at(found.uncertain, exceedance.likeliest_point)).by_name[name]
        record_exceedance(result, name, exceedance, error)


def _judge(result: Result, bench: Workbench, found: Statistics, effective_draws: float | None) -> None:
    from thermo_fd.analysis.accuracy.errors import quantity_errors
    from thermo_fd.analysis.accuracy.search import recheck
    from thermo_fd.analysis.accuracy.twins import Twins
    from thermo_fd.analysis.run import mass_doubts
    from thermo_fd.analysis.uncertainty.resolution import extreme_samples, planned
    from thermo_fd.results.summaries.accuracy import record_errors, record_recheck
    from thermo_fd.results.summaries.uncertainty import record_budget, record_plan

    case, twins = bench.case, Twins(bench)
    result.doubt(mass_doubts(bench, found.uncertain.medians()))
    _judge_probabilities(result, twins, found, effective_draws)
    if case.settings.accuracy.check:
        try:
            record_errors(result, case, quantity_errors(twins, found.uncertain.medians()))
            record_budget(result, found)
        except ComputationError as error:
            result.warn(
                Kind.ACCURACY,
                "uncertain",
                f"The discretisation error is not known, as the solve at the median inputs failed. {error}",
            )
    if case.settings.accuracy.tolerance is not None:
        record_recheck(result, recheck(twins, extreme_samples(bench, found)), "at the extreme samples")
    if asked := case.settings.plan:
        record_plan(result, case, asked, planned(asked, bench, found))


def _sweep(job: Job, sweep: Sweep, jobs: int, effective_draws: float | None) -> None:
    from thermo_fd.analysis.uncertainty.sampling import Sampler
    from thermo_fd.analysis.uncertainty.two_level import TwoLevels, coarser_case
    from thermo_fd.analysis.uncertainty.uq import Statistics
    from thermo_fd.results.stores import SampleStore
    from thermo_fd.results.summaries.uncertainty import Recorder

    case = sweep.case
    with ExitStack() as stack:
        fine, *coarse = (
            stack.enter_context(Sampler(own, SampleStore(job.folder, own) if job.folder else None, job.comm, jobs))
            for own in ([case, coarser_case(case)] if case.settings.uq.two_level else [case])
        )
        record = Recorder(job.result, case)
        for finding in sweep.run(TwoLevels(case, fine, *coarse) if coarse else fine):
            record(finding)
    assert isinstance(finding, Statistics)
    _judge(job.result, fine.bench, finding, effective_draws)


def _with_posterior(job: Job, fit: Result, folder: Path, jobs: int) -> Result:
    """The fit itself, unless it needs a posterior and can have one."""
    if (to_sample := case_to_sample(fit, folder)) is None:
        return fit
    with warnings.catch_warnings(action="ignore", category=ResultWarning):  # the sweep gives them as its own
        return estimate(to_sample, jobs=jobs, comm=job.comm)


def uq(case: CaseSource, out: Folder = None, *, overwrite: bool = False, jobs: int = 1, comm: Any = None) -> Result:
    """Statistics of the quantities and of the error bound under [uncertain], on `jobs` processes.

    With `out`, each sample is stored there as it ends, and is reused by a later sweep of the same problem.
    """
    case = load_case(case)
    if (fit := load_fit(case)) is None and not case.settings.uq.uncertain:
        raise InputError("uncertain: uq needs at least one uncertain parameter, or uq.fit.")
    require_jobs(jobs)
    job = Job("uq", case, out, overwrite, comm)
    drawn = fit and _with_posterior(job, fit, case.folder, jobs)
    if drawn:
        case = with_fit(case, drawn)
        job.result.summary["fit_draws"] = "posterior" if "posterior_draws" in drawn.arrays else "normal"
    from thermo_fd.analysis.uncertainty.resolution import points_to_resolve
    from thermo_fd.analysis.uncertainty.uq import Sweep

    _inspect(job, sweep := Sweep(case))
    if fit and drawn:
        job.result.doubt(doubts_to_carry(fit, drawn, job.result.warnings))
    with job.working() as result:
        resolved = job.resolved(case, points_to_resolve(sweep.inputs))
        _sweep(
            job,
            sweep if resolved is case else Sweep(resolved),
            jobs,
            effective_draws_of(case, drawn) if drawn else None,
        )
    return result
