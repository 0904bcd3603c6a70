"""The work of uq."""

from contextlib import ExitStack, suppress

from thermo_fd.analysis.accuracy.errors import quantity_errors
from thermo_fd.analysis.accuracy.search import recheck
from thermo_fd.analysis.accuracy.twins import Twins
from thermo_fd.analysis.run import mass_doubts
from thermo_fd.analysis.uncertainty.exceedance import Exceedance
from thermo_fd.analysis.uncertainty.resolution import extreme_samples, planned, points_to_resolve, values_at
from thermo_fd.analysis.uncertainty.sampling import Sampler
from thermo_fd.analysis.uncertainty.two_level import TwoLevels, coarser_case
from thermo_fd.analysis.uncertainty.uq import Statistics, Sweep
from thermo_fd.commands.job import Job
from thermo_fd.commands.solving import resolved
from thermo_fd.doubts import Kind
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model.case import Case
from thermo_fd.model.checks.smoothness import derivative_warnings
from thermo_fd.results.fitted import doubts_to_carry, effective_draws_of
from thermo_fd.results.record import Record
from thermo_fd.results.stores import SampleStore
from thermo_fd.results.summaries.accuracy import record_errors, record_recheck
from thermo_fd.results.summaries.exceedance import record_exceedance
from thermo_fd.results.summaries.uncertainty import Recorder, record_budget, record_plan
from thermo_fd.workbench import Workbench


def _inspect(job: Job, sweep: Sweep) -> None:
    case, medians = sweep.case, sweep.inputs.medians()
    job.inspect(case, medians, list(medians))
    job.result.doubt(sweep.doubts)
    if case.settings.uq.gradients:
        read = [quantity.expression for quantity in case.quantities.values()]
        job.result.doubt(derivative_warnings(case, {**case.parameters, **medians}, medians, read))


def _judge_probabilities(result: Record, twins: Twins, found: Statistics, effective_draws: float | None) -> None:
    """The mesh and the step are judged where the output crosses its threshold, not at the median inputs."""
    case = twins.base.case
    for name, threshold in (case.settings.uq.thresholds or {}).items():
        exceedance, error = Exceedance(found.spreads[name], threshold, effective_draws), None
        if case.settings.accuracy.check and name in case.quantities:
            with suppress(ComputationError, InputError):  # the result then says that this part is missing
                error = quantity_errors(twins, values_at(found.uncertain, exceedance.likeliest_point)).by_name[name]
        record_exceedance(result, name, exceedance, error)


def _judge(result: Record, bench: Workbench, found: Statistics, effective_draws: float | None) -> None:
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


def uq(job: Job, case: Case, jobs: int, *, fit: Record | None, drawn: Record | None) -> None:
    """`drawn` has the draws of the inputs: it is the `fit` itself, or that fit again with a posterior."""
    _inspect(job, sweep := Sweep(case))
    if fit and drawn:
        job.result.doubt(doubts_to_carry(fit, drawn, job.result.warnings))
    with job.working():
        if (finer := resolved(job, case, points_to_resolve(sweep.inputs))) is not case:
            sweep = Sweep(finer)
        _sweep(job, sweep, jobs, effective_draws_of(case, drawn) if drawn else None)
