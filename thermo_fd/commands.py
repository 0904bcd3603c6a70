"""The commands, as Python functions. Each checks its input before it imports the solver."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from thermo_fd.errors import ComputationError, InputError, warn
from thermo_fd.io import files, results
from thermo_fd.io.case.casefile import CaseSource, load_case
from thermo_fd.io.data.observations import read_experiments
from thermo_fd.launcher import world_position
from thermo_fd.model.case import Case
from thermo_fd.model.checks.meaning import meaning_warnings
from thermo_fd.model.checks.resolution import resolution_warnings
from thermo_fd.model.checks.scales import dimensionless_numbers
from thermo_fd.model.checks.smoothness import derivative_warnings
from thermo_fd.model.result import Result
from thermo_fd.model.settings import Observations
from thermo_fd.model.timegrid import TimeGrid

Folder = str | os.PathLike[str] | None


class _Job:
    """What the commands share: the folder, the warnings, and saving whatever is done however the work ends."""

    def __init__(self, command: str, case: Case, out: Folder = None, overwrite: bool = False, comm: Any = None) -> None:
        self.folder, self._comm = None if out is None else Path(out), comm
        if self.folder:
            results.claim(self.folder, overwrite)
        self.result = results.new_result(command, case)
        self._announced: set[str] = set()

    def inspect(self, case: Case, values: Mapping[str, float] | None = None, varied: Sequence[str] = ()) -> None:
        """The checks that every command makes before it solves."""
        values = {**case.parameters, **(values or {})}
        self.result.warnings.extend([*meaning_warnings(case), *resolution_warnings(case, values, varied)])

    def announce(self) -> None:
        self.result.warnings[:] = dict.fromkeys(self.result.warnings)
        if (world_position()[0] if self._comm is None else self._comm.rank) == 0:
            warn(message for message in self.result.warnings if message not in self._announced)
        self._announced.update(self.result.warnings)

    @property
    def comm(self) -> Any:
        from thermo_fd.workbench import WORLD

        return WORLD if self._comm is None else self._comm

    def _finish(self) -> None:
        self.result.warnings[:] = dict.fromkeys(self.result.warnings)
        self.result.summary = files.plain(self.result.summary)
        if self.folder and self.comm.rank == 0:
            results.save(self.result, self.folder)
        self.announce()

    @contextmanager
    def working(self) -> Iterator[Result]:
        from threadpoolctl import threadpool_limits

        self.announce()
        comm, threads = self.comm, os.environ.get("OPENBLAS_NUM_THREADS", os.environ.get("OMP_NUM_THREADS"))
        try:
            # The variable came too late if the caller had already imported NumPy.
            with threadpool_limits(1 if threads == "1" else None):
                yield self.result
        except (ComputationError, KeyboardInterrupt) as error:
            failed = isinstance(error, ComputationError)
            self.result.summary |= {
                "status": "failed" if failed else "interrupted",
                "error": str(error) or "Interrupted.",
            }
            self._finish()
            raise
        self._finish()
        comm.Barrier()


def check(case: CaseSource) -> Result:
    """Validate a case and its data files without solving. Gives its size, parameters and dimensionless numbers."""
    case = load_case(case)
    job, mesh = _Job("check", case), case.mesh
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
    job = _Job("run", case, out, overwrite, comm)
    job.inspect(case)
    with job.working() as result:
        from thermo_fd.analysis.run import run as analysis
        from thermo_fd.io.stores import RunKeeper
        from thermo_fd.io.summaries.run import record
        from thermo_fd.workbench import Workbench

        bench = Workbench(case, job.comm)
        keeper = RunKeeper(job.folder, bench, result.warnings) if job.folder else None
        for course in analysis(bench, keeper):
            record(result, case, course)
    if keeper:
        keeper.discard()
    return result


def sensitivity(case: CaseSource, out: Folder = None, *, overwrite: bool = False, comm: Any = None) -> Result:
    """The exact gradient of each quantity by each parameter in [sensitivity], from the pyadjoint tape."""
    case = load_case(case)
    job, asked = _Job("sensitivity", case, out, overwrite, comm), case.settings.sensitivity
    parameters = asked.parameters or case.variable_parameters()
    job.inspect(case, varied=parameters)
    read = [case.quantities[name].expression for name in asked.quantities or case.quantities]
    job.result.warnings.extend(derivative_warnings(case, case.parameters, parameters, read))
    with job.working() as result:
        from thermo_fd.analysis.sensitivity import sensitivity as analysis
        from thermo_fd.io.summaries.sensitivity import record
        from thermo_fd.workbench import Workbench

        for finding in analysis(Workbench(case, job.comm)):
            record(result, case, finding)
    return result


def converge(case: CaseSource, out: Folder = None, *, overwrite: bool = False, comm: Any = None) -> Result:
    """The a priori error bound of the case as it is meshed, with its constants and hypotheses."""
    case = load_case(case)
    job = _Job("converge", case, out, overwrite, comm)
    job.inspect(case)
    with job.working() as result:
        from thermo_fd.analysis.bounds.converge import converge as analysis
        from thermo_fd.analysis.bounds.refinement import Refinements
        from thermo_fd.io.summaries.bounds import record
        from thermo_fd.workbench import Workbench

        for finding in analysis(Refinements(Workbench(case, job.comm))):
            record(result, case, finding)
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
    job = _Job("uq", case, out, overwrite, comm)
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
    job = _Job("estimate", case, out, overwrite, comm)
    _describe_data(job.result, experiments)
    job.result.warnings.extend(warning for own, _ in experiments for warning in meaning_warnings(own))
    with job.working() as result:
        from thermo_fd.analysis.estimation.estimate import estimate as analysis
        from thermo_fd.io.summaries.estimation import record

        for finding in analysis(case, experiments, job.comm):
            record(result, case, finding)
    return result
