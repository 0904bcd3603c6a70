"""The commands that work on the case as it stands: check, run, sensitivity and converge."""

from typing import Any

from thermo_fd.commands.fitting import describe_data
from thermo_fd.commands.job import Folder, Job
from thermo_fd.inputs.case.casefile import CaseSource, load_case
from thermo_fd.inputs.data.observations import read_experiments
from thermo_fd.model.checks.scales import dimensionless_numbers
from thermo_fd.model.checks.smoothness import derivative_warnings
from thermo_fd.model.timing.timegrid import TimeGrid
from thermo_fd.results.record import Result


def check(case: CaseSource) -> Result:
    """Validate a case and its data files without solving. Gives its size, parameters and dimensionless numbers."""
    case = load_case(case)
    job, mesh = Job("check", case), case.mesh
    steps = TimeGrid.of(case).steps
    size = {"dimension": mesh.dimension, "cells": mesh.cell_count, "vertices": len(mesh.points), "h": mesh.h}
    size |= {"species": case.species, "unknowns": len(mesh.points) * len(case.families.fields), "steps": steps}
    job.result.summary |= {
        "size": {**size, "boundaries": ", ".join(mesh.boundaries)},
        "dimensionless": dimensionless_numbers(case),
    }
    job.inspect(case)
    describe_data(job.result, read_experiments(case))
    if case.settings.uq.uncertain:
        from thermo_fd.analysis.uncertainty.inputs import Inputs

        job.result.doubt(Inputs(case).doubts(case))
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
        from thermo_fd.results.stores import RunKeeper
        from thermo_fd.results.summaries.accuracy import record_errors
        from thermo_fd.results.summaries.run import record
        from thermo_fd.workbench import Workbench

        bench = Workbench(case := job.resolved(case), job.comm)
        keeper = RunKeeper(job.folder, bench, result.warn) if job.folder else None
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
    with job.working() as result:
        from thermo_fd.analysis.accuracy.errors import gradient_errors, quantity_errors
        from thermo_fd.analysis.accuracy.twins import Twins
        from thermo_fd.analysis.run import mass_doubts
        from thermo_fd.analysis.sensitivity import sensitivity as analysis
        from thermo_fd.results.summaries.accuracy import record_errors, record_gradient_errors
        from thermo_fd.results.summaries.sensitivity import record
        from thermo_fd.workbench import Workbench

        twins = Twins(Workbench(case := job.resolved(case), job.comm))
        result.doubt(mass_doubts(twins.base))
        result.doubt(derivative_warnings(case, case.parameters, parameters, read))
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
        from thermo_fd.analysis.run import mass_doubts
        from thermo_fd.results.summaries.accuracy import record_errors
        from thermo_fd.results.summaries.bounds import record
        from thermo_fd.workbench import Workbench

        twins = Twins(Workbench(case := job.resolved(case), job.comm))
        result.doubt(mass_doubts(twins.base))
        for finding in analysis(twins):
            record(result, case, finding)
        if case.settings.accuracy.check:
            record_errors(result, case, errors := quantity_errors(twins))
            result.summary["quantities"] = {name: error.value for name, error in errors.by_name.items()}
    return result
