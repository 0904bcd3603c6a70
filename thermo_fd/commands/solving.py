"""The work of run, sensitivity and converge."""

from collections.abc import Sequence

from thermo_fd.analysis.accuracy.errors import errors_of_a_run, gradient_errors, quantity_errors
from thermo_fd.analysis.accuracy.tolerance import choose_resolution
from thermo_fd.analysis.accuracy.twins import Twins
from thermo_fd.analysis.bounds.converge import converge as find_bound
from thermo_fd.analysis.run import mass_doubts
from thermo_fd.analysis.run import run as find_course
from thermo_fd.analysis.sensitivity import sensitivity as find_gradients
from thermo_fd.commands.job import Job
from thermo_fd.doubts import Kind
from thermo_fd.inputs.case.casefile import with_resolution
from thermo_fd.model.case import Case
from thermo_fd.model.checks.resolution import resolution_warnings
from thermo_fd.model.checks.smoothness import derivative_warnings
from thermo_fd.results.stores import RunKeeper
from thermo_fd.results.summaries.accuracy import record_choice, record_errors, record_gradient_errors
from thermo_fd.results.summaries.bounds import record as record_bound
from thermo_fd.results.summaries.run import record as record_course
from thermo_fd.results.summaries.sensitivity import record as record_gradients
from thermo_fd.workbench import Values, Workbench


def resolved(job: Job, case: Case, points: Sequence[Values] = ({},)) -> Case:
    """The case with the mesh and steps that its accuracy.tolerance asks for, at all these parameter values."""
    if case.settings.accuracy.tolerance is None:
        return case
    choice = choose_resolution(case, job.comm, points)
    record_choice(job.result, choice)
    case = with_resolution(case, choice.keys)
    job.result.summary |= {"case": case.resolved, "families": case.families.for_summary()}
    job.result.doubt(resolution_warnings(case, *job.inspected))
    return case


def run(job: Job, case: Case) -> RunKeeper | None:
    """Returns the checkpoints, which are kept until the result is saved."""
    bench = Workbench(case := resolved(job, case), job.comm)
    is_a_copy = bench.comm.size < job.comm.size and job.comm.rank > 0  # each rank solves a vessel alone

    def warn_at_once(kind: Kind, key: str, text: str) -> None:
        job.result.warn(kind, key, text)
        job.announce()

    keeper = RunKeeper(job.folder, bench, warn_at_once) if job.folder and not is_a_copy else None
    for course in find_course(bench, keeper):
        record_course(job.result, case, course)
    if case.settings.accuracy.check:
        record_errors(job.result, case, errors_of_a_run(Twins(bench), course))
    return keeper


def sensitivity(job: Job, case: Case, parameters: Sequence[str]) -> None:
    read = case.expressions_of(case.settings.sensitivity.quantities or case.quantities)
    twins = Twins(Workbench(case := resolved(job, case), job.comm))
    job.result.doubt(mass_doubts(twins.base))
    job.result.doubt(derivative_warnings(case, case.parameters, parameters, read))
    for finding in find_gradients(twins.base):
        record_gradients(job.result, case, finding)
    if case.settings.accuracy.check:
        record_errors(job.result, case, quantity_errors(twins))
        record_gradient_errors(job.result, case, gradient_errors(twins, parameters, job.result["gradient"]))


def converge(job: Job, case: Case) -> None:
    twins = Twins(Workbench(case := resolved(job, case), job.comm))
    job.result.doubt(mass_doubts(twins.base))
    for finding in find_bound(twins):
        record_bound(job.result, case, finding)
    if case.settings.accuracy.check:
        record_errors(job.result, case, errors := quantity_errors(twins))
        job.result.summary["quantities"] = {name: error.value for name, error in errors.by_name.items()}
