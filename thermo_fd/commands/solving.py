"""The commands, as Python functions. Each checks its input before it imports the solver."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from thermo_fd.commands.job import Folder, Job
from thermo_fd.errors import InputError
from thermo_fd.io import results
from thermo_fd.io.case.casefile import CaseSource, load_case
from thermo_fd.io.data.observations import read_experiments
from thermo_fd.io.result import Result
from thermo_fd.model.case import Case
from thermo_fd.model.checks.meaning import meaning_warnings
from thermo_fd.model.checks.scales import dimensionless_numbers
from thermo_fd.model.checks.smoothness import derivative_warnings
from thermo_fd.model.settings import Observations
from thermo_fd.model.timegrid import TimeGrid


def check(case: CaseSource) -> Result:
    """Validate a case and its data files without solving. Gives its size, parameters and dimensionless numbers."""
    case = load_case(case)
    job, mesh = Job("check", case), case.mesh
    steps = TimeGrid.of(case).steps
    size = {"dimension": mesh.dimension, "cells": len(mesh.cells), "vertices": len(mesh.points), "h": mesh.h}
    size |= {"species": case.species, "unknowns": len(mesh.points) * len(case.families.fields), "steps": steps}
    job.result.summary |= {
        "size": {**size, "boundaries": ", ".join(mesh.boundaries)},
        "dimensionless": dimensionless_numbers(case),
    }
    job.inspect(case)
    _describe_data(job.result, read_experiments(case))
    if case.settings.uq.uncertain:
        from thermo_fd.analysis.uncertainty.inputs import Inputs

        job.result.warnings.extend(Inputs(case.settings.uq).check_physical(case))
    job.announce()
    return job.result


def run(case: CaseSource, out: Folder = None, *, overwrite: bool = False, comm: Any = None) -> Result:
    """Solve the case. With `out`, it writes checkpoints there, and resumes from them if it was killed."""
    case = load_case(case)
    job = Job("run", case, out, overwrite, comm)
    job.inspect(case)
    with job.working() as result:
        from thermo_fd.analysis.accuracy.errors import errors_of_a_run
        from thermo_fd.analysis.accuracy.twins import Twins
        from thermo_fd.analysis.run import run as analysis
        from thermo_fd.io.stores import RunKeeper
        from thermo_fd.io.summaries.accuracy import record_errors
        from thermo_fd.io.summaries.run import record
        from thermo_fd.workbench import Workbench

        bench = Workbench(case := job.resolved(case), job.comm)
        keeper = RunKeeper(job.folder, bench, result.warnings) if job.folder else None
        for course in analysis(bench, keeper):
            record(result, case, course)
        if case.settings.accuracy.check:
            record_errors(result, case, errors_of_a_run(Twins(bench), course.times, course.series))
    if keeper:
        keeper.discard()
    return result


def sensitivity(case: CaseSource, out: Folder = None, *, overwrite: bool = False, comm: Any = None) -> Result:
    """The exact gradient of each quantity by each parameter in [sensitivity], from the pyadjoint tape."""
    case = load_case(case)
    job, asked = Job("sensitivity", case, out, overwrite, comm), case.settings.sensitivity
    parameters = asked.parameters or case.variable_parameters()
    job.inspect(case, varied=parameters)
    read = [case.quantities[name].expression for name in asked.quantities or case.quantities]
    job.result.warnings.extend(derivative_warnings(case, case.parameters, parameters, read))
    with job.working() as result:
        from thermo_fd.analysis.accuracy.errors import gradient_errors, quantity_errors
        from thermo_fd.analysis.accuracy.twins import Twins
        from thermo_fd.analysis.sensitivity import sensitivity as analysis
        from thermo_fd.io.summaries.accuracy import record_errors, record_gradient_errors
        from thermo_fd.io.summaries.sensitivity import record
        from thermo_fd.workbench import Workbench

        twins = Twins(Workbench(case := job.resolved(case), job.comm))
        for finding in analysis(twins.base):
            record(result, case, finding)
        if case.settings.accuracy.check:
            record_errors(result, case, quantity_errors(twins))
            record_gradient_errors(result, case, gradient_errors(twins, parameters, result["gradient"]))
    return result


def converge(case: CaseSource, out: Folder = None, *, overwrite: bool = False, comm: Any = None) -> Result:
    """The a priori error bound of the case as it is meshed, with its constants and hypotheses."""
    case = load_case(case)
    job = Job("converge", case, out, overwrite, comm)
    job.inspect(case)
    with job.working() as result:
        from thermo_fd.analysis.accuracy.errors import quantity_errors
        from thermo_fd.analysis.accuracy.twins import Twins
        from thermo_fd.analysis.bounds.converge import converge as analysis
        from thermo_fd.analysis.bounds.refinement import Refinements
        from thermo_fd.io.summaries.accuracy import record_errors
        from thermo_fd.io.summaries.bounds import record
        from thermo_fd.workbench import Workbench

        bench = Workbench(case := job.resolved(case), job.comm)
        for finding in analysis(Refinements(bench)):
            record(result, case, finding)
        if case.settings.accuracy.check:
            record_errors(result, case, errors := quantity_errors(Twins(bench)))
            result.summary["quantities"] = {name: error.value for name, error in errors.by_name.items()}
    return result


def _with_fit(case: Case) -> Case:
    """The case with the inputs that uq.fit names added to its uncertain ones."""
    settings = case.settings.uq
    if settings.fit is None:
        return case
    fitted, correlations = results.fitted_inputs(case.folder / settings.fit)
    case.require_variable(fitted, "uq.fit")
    if twice := set(fitted) & set(settings.uncertain):
        raise InputError(f"uncertain.{min(twice)}: uq.fit gives its distribution too. Keep one of them.")
    settings = replace(
        settings, uncertain={**fitted, **settings.uncertain}, correlations=(*correlations, *settings.correlations)
    )
    return replace(case, settings=replace(case.settings, uq=settings))


def uq(case: CaseSource, out: Folder = None, *, overwrite: bool = False, jobs: int = 1, comm: Any = None) -> Result:
    """Statistics of the quantities and of the error bound under [uncertain], on `jobs` processes.

    With `out`, each sample is stored there as it ends, and is reused by a later sweep of the same problem.
    """
    case = _with_fit(load_case(case))
    if not case.settings.uq.uncertain:
        raise InputError("uncertain: uq needs at least one uncertain parameter, or uq.fit.")
    if not 1 <= jobs <= 1024:
        raise InputError(f"--jobs: expected a whole number from 1 to 1024, but got {jobs}.")
    job = Job("uq", case, out, overwrite, comm)
    from thermo_fd.analysis.uncertainty.sampling import Sampler
    from thermo_fd.analysis.uncertainty.uq import Sweep
    from thermo_fd.io.stores import SampleStore
    from thermo_fd.io.summaries.uncertainty import Recorder

    sweep = Sweep(case)
    medians = sweep.inputs.medians()
    job.inspect(case, medians, sweep.inputs.names)
    job.result.warnings.extend(sweep.doubts)
    if case.settings.uq.gradients:
        read = [quantity.expression for quantity in case.quantities.values()]
        job.result.warnings.extend(derivative_warnings(case, {**case.parameters, **medians}, medians, read))
    store = SampleStore(job.folder, case) if job.folder else None
    with job.working() as result, Sampler(case, store, job.comm, jobs) as sampler:
        record = Recorder(result, case)
        for finding in sweep.run(sampler):
            record(finding)
    return result


def _describe_data(result: Result, experiments: Sequence[tuple[Case, Sequence[Observations]]]) -> None:
    result.summary["observations"] = []
    for data in (data for _, files_read in experiments for data in files_read):
        counts = {"rows": len(data.times), "missing": len(data.missing_lines), "censored": int(data.censored.sum())}
        result["observations"].append(
            {"file": data.label, "value": data.value_text, "residual": "log" if data.log else "linear", **counts}
        )
        result.warnings.extend(f"{data.label}: {remark}" for remark in data.remarks)


def estimate(case: CaseSource, out: Folder = None, *, overwrite: bool = False, comm: Any = None) -> Result:
    """Fit the parameters and fields in [estimate] to the [[observations]]."""
    case = load_case(case)
    if not case.settings.estimate.unknowns:
        raise InputError("estimate.parameters: name at least one parameter to estimate.")
    if not case.settings.observations:
        raise InputError("observations: estimate needs at least one [[observations]] table.")
    experiments = read_experiments(case)
    job = Job("estimate", case, out, overwrite, comm)
    _describe_data(job.result, experiments)
    job.result.warnings.extend(warning for own, _ in experiments for warning in meaning_warnings(own))
    with job.working() as result:
        from thermo_fd.analysis.estimation.estimate import estimate as analysis
        from thermo_fd.io.summaries.estimation import record

        for finding in analysis(case, experiments, job.comm):
            record(result, case, finding)
    return result
