"""The work of uq."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from thermo_fd.analysis.accuracy.errors import quantity_errors
from thermo_fd.analysis.accuracy.tolerance import recheck
from thermo_fd.analysis.accuracy.twins import Twins
from thermo_fd.analysis.run import mass_doubts
from thermo_fd.analysis.sampling.batches import BatchEvaluator
from thermo_fd.analysis.sampling.choice import why_sampled
from thermo_fd.analysis.sampling.discretisation import errors_near, mean_errors
from thermo_fd.analysis.sampling.sweep import SampledStatistics, Sampling
from thermo_fd.analysis.uncertainty.exceedance import Exceedance
from thermo_fd.analysis.uncertainty.resolution import Found, extreme_samples, planned, points_to_resolve, values_at
from thermo_fd.analysis.uncertainty.sampling import Sampler
from thermo_fd.analysis.uncertainty.two_level import TwoLevels, coarser_case
from thermo_fd.analysis.uncertainty.uq import Statistics, Sweep, Unsuited
from thermo_fd.commands.inverting import check_prediction
from thermo_fd.commands.job import Job
from thermo_fd.commands.solving import resolved
from thermo_fd.doubts import Kind
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model.case import Case
from thermo_fd.model.checks.smoothness import derivative_warnings
from thermo_fd.model.evaluation import on_vertices
from thermo_fd.results.field_draws import with_field_draws
from thermo_fd.results.fitted import doubts_to_carry
from thermo_fd.results.number_draws import effective_draws_of, with_number_draws
from thermo_fd.results.record import Record
from thermo_fd.results.stores import BatchStore, SampleStore
from thermo_fd.results.summaries.accuracy import record_errors, record_recheck
from thermo_fd.results.summaries.exceedance import record_exceedance
from thermo_fd.results.summaries.sampling import SamplingRecorder
from thermo_fd.results.summaries.uncertainty import Recorder, record_budget, record_plan
from thermo_fd.workbench import Workbench


def _inspect(job: Job, sweep: Sweep | Sampling) -> None:
    case, medians = sweep.case, on_vertices(sweep.case, sweep.inputs.medians())
    job.inspect(case, medians, sweep.inputs.names)
    job.result.doubt(sweep.doubts)
    if case.settings.uq.gradients and isinstance(sweep, Sweep):
        read = [quantity.expression for quantity in case.quantities.values()]
        job.result.doubt(derivative_warnings(case, medians, sweep.inputs.names, read))


@contextmanager
def _checking(result: Record, where: str) -> Iterator[None]:
    try:
        yield
    except ComputationError as error:
        text = f"The discretisation error is not known, as the solve at {where} failed. {error}"
        result.warn(Kind.ACCURACY, "uncertain", text)


def _judge_probabilities(result: Record, twins: Twins, found: Statistics, effective_draws: float | None) -> None:
    """The mesh and the step are judged where the output crosses its threshold, not at the median inputs."""
    case = twins.base.case
    for name, threshold in (case.settings.uq.thresholds or {}).items():
        exceedance, error = Exceedance(found.spreads[name], threshold, effective_draws), None
        if case.settings.accuracy.check and name in case.quantities:
            with suppress(ComputationError, InputError):  # the result then says that this part is missing
                error = quantity_errors(twins, values_at(found.uncertain, exceedance.likeliest_point)).by_name[name]
        record_exceedance(result, name, exceedance, error)


def _judge_polynomials(result: Record, twins: Twins, found: Statistics, effective_draws: float | None) -> None:
    _judge_probabilities(result, twins, found, effective_draws)
    if twins.base.case.settings.accuracy.check:
        with _checking(result, "the median inputs"):
            record_errors(result, twins.base.case, quantity_errors(twins, found.uncertain.medians()))
            record_budget(result, {name: own.own_share * own.std for name, own in found.spreads.items()})


def _judge_draws(result: Record, twins: Twins, found: SampledStatistics, record: SamplingRecorder) -> None:
    case = twins.base.case
    for name, threshold in (case.settings.uq.thresholds or {}).items():
        error = None
        if case.settings.accuracy.check and name in case.quantities:
            with suppress(ComputationError, InputError):  # the result then says that this part is missing
                error = errors_near(twins, found, name, threshold).by_name[name]
        record.record_exceedance(name, found.spreads[name], error)
    if case.settings.accuracy.check:
        with _checking(result, "the first draws"):
            record_errors(result, case, mean_errors(twins, found))
            record.record_budget(found)


def _judge_resolution(result: Record, twins: Twins, found: Found) -> None:
    bench, case = twins.base, twins.base.case
    result.doubt(mass_doubts(bench, found.uncertain.medians()))
    if case.settings.accuracy.tolerance is not None:
        record_recheck(result, recheck(twins, extreme_samples(bench, found)), "at the extreme samples")
    if asked := case.settings.plan:
        record_plan(result, case, asked, planned(asked, bench, found))


def _sample(job: Job, sampling: Sampling, jobs: int, effective_draws: float | None) -> Workbench:
    case = sampling.case
    record = SamplingRecorder(job.result, case, sampling.why, effective_draws)
    store = BatchStore(job.folder, case) if job.folder else None
    with Sampler(case, store, job.comm, jobs, BatchEvaluator, job.result.warn) as sampler:
        for finding in sampling.run(sampler):
            record(finding)
    assert isinstance(finding, SampledStatistics)
    _judge_draws(job.result, sampler.twins, finding, record)
    _judge_resolution(job.result, sampler.twins, finding)
    return sampler.bench


def _expand(job: Job, sweep: Sweep, jobs: int, effective_draws: float | None) -> None:
    def sampler_of(own: Case) -> Sampler:
        return Sampler(own, SampleStore(job.folder, own) if job.folder else None, job.comm, jobs, warn=job.result.warn)

    case = sweep.case
    with ExitStack() as stack:
        levels = [case, coarser_case(case)] if case.settings.uq.two_level else [case]
        fine, *coarse = (stack.enter_context(sampler_of(own)) for own in levels)
        record = Recorder(job.result, case)
        for finding in sweep.run(TwoLevels(case, fine, *coarse) if coarse else fine):
            record(finding)
    if isinstance(finding, Unsuited):
        _sample(job, Sampling(case, finding.why), jobs, effective_draws)
        return
    assert isinstance(finding, Statistics)
    _judge_polynomials(job.result, fine.twins, finding, effective_draws)
    _judge_resolution(job.result, fine.twins, finding)


def uq(job: Job, case: Case, jobs: int, *, fit: Record | None, drawn: Record | None) -> None:
    """`drawn` has the draws of the inputs: it is the `fit` itself, or that fit again with a posterior."""
    if drawn:
        case = with_field_draws(case, drawn) if "gaussian_fields" in drawn else with_number_draws(case, drawn)
    why = why_sampled(case)

    def sweep_of(case: Case) -> Sweep | Sampling:
        return Sampling(case, why) if why else Sweep(case)

    _inspect(job, sweep := sweep_of(case))
    if fit and drawn:
        job.result.doubt(doubts_to_carry(fit, drawn, job.result.warnings))
    joint = case.settings.uq.joint
    effective_draws = joint.effective if joint else effective_draws_of(case, drawn) if drawn else None
    with job.working():
        points = points_to_resolve(sweep.inputs)
        if isinstance(sweep, Sampling) and sweep.inputs.fields:  # their medians are uniform, and need no mesh
            points.append(sweep.inputs.values(0))
        if (finer := resolved(job, case, points)) is not case:
            sweep = sweep_of(finer)
        if isinstance(sweep, Sampling):
            check_prediction(job.result, _sample(job, sweep, jobs, effective_draws), fit, sweep.inputs.medians())
        else:
            _expand(job, sweep, jobs, effective_draws)
