"""The commands as Python functions. Each checks its input at once, and only then imports the module with its work."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from thermo_fd.commands.job import Folder, Job
from thermo_fd.commands.outcome import Result, save
from thermo_fd.errors import InputError, ResultWarning, require_type, warn
from thermo_fd.inputs.case.casefile import CaseSource, load_case
from thermo_fd.inputs.data.observations import read_experiments
from thermo_fd.launcher import world_position
from thermo_fd.model import limits
from thermo_fd.model.checks.scales import dimensionless_numbers
from thermo_fd.model.timing.timegrid import TimeGrid
from thermo_fd.results.campaign import record_data
from thermo_fd.results.fitted import case_to_sample, load_fit
from thermo_fd.results.folder import claim, new_summary
from thermo_fd.results.ranking import Fit, record_ranking
from thermo_fd.results.record import Record


def _require_jobs(jobs: int) -> None:
    if not isinstance(jobs, int) or not 1 <= jobs <= limits.JOBS:
        raise InputError(f"--jobs: expected a whole number from 1 to {limits.JOBS}, but got {jobs}.")


def _solving() -> ModuleType:
    """The module with the work of run, sensitivity and converge. It loads the solver."""
    from thermo_fd.commands import solving

    return solving


def check(case: CaseSource) -> Result:
    """Validate a case and its data files, without solving.

    Args:
        case: A Case, the path of a case file, or a dict of its tables.

    Returns:
        A Result with `size`, `parameters`, `dimensionless`, `observations` and `warnings`.

    Example:
        >>> thermo_fd.check(thermo_fd.example("column"))["size"]["cells"]
        100
    """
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
    record_data(job.result, case, read_experiments(case))
    if case.settings.uq.uncertain:
        from thermo_fd.analysis.uncertainty.inputs import Inputs

        job.result.doubt(Inputs(case).doubts(case))
    job.announce()
    return job.result


def run(case: CaseSource, out: Folder = None, *, overwrite: bool = False, comm: Any = None) -> Result:
    """Solve the case. With `out`, it writes checkpoints there, and resumes from them if it was killed.

    Args:
        case: A Case, the path of a case file, or a dict of its tables.
        out: The folder for the result and its report. With None, nothing is written.
        overwrite: Whether to replace a finished result in that folder.
        comm: An mpi4py communicator. By default, all the ranks.

    Returns:
        A Result with `quantities[name]`, each one's error `quantity_errors[name]["value"]`, `mass_balance` and, given
        a tolerance, `accuracy["met"]`. Its arrays have `times`, `series` (time, quantity), and the last fields
        `theta`, `u` and `v` (species, point) at `points`.

    Example:
        >>> result = thermo_fd.run(thermo_fd.example("column"))
        >>> list(result["quantities"]), result.arrays["u"].shape
        (['effluent', 'retained'], (1, 101))
    """
    case = load_case(case)
    with Job("run", case, out, overwrite, comm) as job:
        job.inspect(case)
        with job.working() as result:
            keeper = _solving().run(job, case)
        if keeper:
            keeper.discard()
    return result


def sensitivity(case: CaseSource, out: Folder = None, *, overwrite: bool = False, comm: Any = None) -> Result:
    """The exact gradient of each quantity by each parameter in [sensitivity], from the pyadjoint tape.

    Args:
        case: A Case, the path of a case file, or a dict of its tables.
        out: The folder for the result and its report. With None, nothing is written.
        overwrite: Whether to replace a finished result in that folder.
        comm: An mpi4py communicator. By default, all the ranks.

    Returns:
        A Result with `quantities`, `gradient[quantity][parameter]`, `gradient_errors`, and `normalised` in % per %.

    Example:
        >>> case = thermo_fd.load_case(thermo_fd.example("column"), {"sensitivity.parameters": ["A1"]})
        >>> thermo_fd.sensitivity(case)["gradient"]["retained"]["A1"] > 0
        True
    """
    case = load_case(case)
    parameters = case.settings.sensitivity.parameters or case.variable_parameters()
    with Job("sensitivity", case, out, overwrite, comm) as job:
        job.inspect(case, varied=parameters)
        with job.working() as result:
            _solving().sensitivity(job, case, parameters)
    return result


def converge(case: CaseSource, out: Folder = None, *, overwrite: bool = False, comm: Any = None) -> Result:
    """The a priori error bound of the case as it is meshed, with its constants and hypotheses.

    Args:
        case: A Case, the path of a case file, or a dict of its tables.
        out: The folder for the result and its report. With None, nothing is written.
        overwrite: Whether to replace a finished result in that folder.
        comm: An mpi4py communicator. By default, all the ranks.

    Returns:
        A Result with `error_bound`, which has its `value`, parts and constants, the observed `orders`, and the
        `hypotheses` of the theory with whether each holds.

    Example:
        >>> case = thermo_fd.load_case(thermo_fd.example("column"), {"time.end": 0.25})
        >>> thermo_fd.converge(case)["error_bound"]["value"] > 0
        True
    """
    case = load_case(case)
    with Job("converge", case, out, overwrite, comm) as job:
        job.inspect(case)
        with job.working() as result:
            _solving().converge(job, case)
    return result


def estimate(
    case: CaseSource, out: Folder = None, *, overwrite: bool = False, jobs: int = 1, comm: Any = None
) -> Result:
    """Fit the parameters and fields in [estimate] to the [[observations]].

    With `out`, its solves are kept there until it is done, so that it resumes if it was killed.

    Args:
        case: A Case, the path of a case file, or a dict of its tables.
        out: The folder for the result and its report. With None, nothing is written.
        overwrite: Whether to replace a finished result in that folder.
        jobs: The number of processes. They share the experiments, and then the solves of a posterior.
        comm: An mpi4py communicator. By default, all the ranks.

    Returns:
        A Result with `estimates[parameter]`, each with its `value`, `std`, `interval` and the sides with `no_limit`,
        and with `correlation`, `ssr` and `aicc`. With estimate.posterior = true, read `posterior["converged"]` first.
        The array `posterior_draws` then has a column for each of the `estimates`, in their order.
        With `each = true`, a key is such as "A1[NAME]". `derived` has the numbers that estimate.derived names.

    Example:
        >>> found = thermo_fd.estimate(thermo_fd.example("column"))["estimates"]["D1"]
        >>> found["interval"][0] < found["value"] < found["interval"][1]
        True
    """
    case = load_case(case)
    if not case.settings.estimate.unknowns:
        raise InputError("estimate.parameters: name at least one parameter to estimate.")
    if not case.settings.observations:
        raise InputError("observations: estimate needs at least one [[observations]] table.")
    _require_jobs(jobs)
    experiments = read_experiments(case)
    with Job("estimate", case, out, overwrite, comm) as job:
        record_data(job.result, case, experiments)
        with job.working() as result:
            from thermo_fd.commands import fitting

            memory = fitting.estimate(job, case, experiments, jobs)
        if memory:
            memory.discard()
    return result


def compare(results: Sequence[Fit] | Mapping[str, Fit], out: Folder = None, *, overwrite: bool = False) -> Result:
    """Rank fits of the same data by AICc. Fits of different data are refused.

    Args:
        results: Two or more results of `estimate`, or their folders. A dict gives each a name.
        out: The folder for the ranking and its report. With None, nothing is written.
        overwrite: Whether to replace a finished result in that folder.

    Returns:
        A Result with `ranking`, the best fit first. Each entry has `name`, `aicc`, `delta_aicc`, the Akaike `weight`,
        `ssr`, the `estimated` names and `converged`.

    Example:
        >>> column = thermo_fd.example("column")
        >>> fixed = thermo_fd.load_case(column, {"estimate.parameters": {"A1": {"min": 0.01, "max": 1}}})
        >>> fits = {"A alone": thermo_fd.estimate(fixed), "all three": thermo_fd.estimate(column)}
        >>> [fit["name"] for fit in thermo_fd.compare(fits)["ranking"]]
        ['all three', 'A alone']
    """
    require_type(out, (str, os.PathLike, type(None)), "out", "the path of a folder")
    record_ranking(result := Result(new_summary("compare", None)), results)
    if world_position()[0] == 0:
        if out is not None:
            with claim(Path(out), overwrite):
                save(result, Path(out))
        warn(result.warnings)
    return result


def _with_posterior(job: Job, fit: Record, folder: Path, jobs: int) -> Record:
    """The fit itself, unless it needs a posterior and can have one."""
    if (to_sample := case_to_sample(fit, folder)) is None:
        return fit
    with warnings.catch_warnings(action="ignore", category=ResultWarning):  # the sweep gives them as its own
        return estimate(to_sample, jobs=jobs, comm=job.comm)


def uq(case: CaseSource, out: Folder = None, *, overwrite: bool = False, jobs: int = 1, comm: Any = None) -> Result:
    """Statistics of the quantities and of the error bound, for the inputs in [uncertain] or from uq.fit.

    With `out`, each sample is stored there as it ends, and is reused by a later sweep of the same problem.

    Args:
        case: A Case, the path of a case file, or a dict of its tables.
        out: The folder for the result and its report. With None, nothing is written.
        overwrite: Whether to replace a finished result in that folder.
        jobs: The number of processes that solve the samples.
        comm: An mpi4py communicator. By default, all the ranks.

    Returns:
        A Result with `error_budget` and `statistics[output]`, which has `mean`, `std`, `quantiles`, `sobol_first`,
        `sobol_total`, `validation_error` and, given a threshold, `exceedance`. A quantile's key is text, as "0.05".
        Under sampling, it also has the standard errors `mean_error`, `std_error` and `quantile_errors`.
        Its arrays have `sample_inputs`, `sample_outputs` and `bands` (5%, 50% and 95%; time; quantity).

    Example:
        >>> speed = {"distribution": "uniform", "min": 4.5, "max": 5.5}
        >>> case = thermo_fd.load_case(thermo_fd.example("column"), {"uncertain.speed": speed, "uq.error_bound": False})
        >>> found = thermo_fd.uq(case)["statistics"]["retained"]
        >>> 0 < found["std"] < found["mean"]
        True
    """
    case = load_case(case)
    if (fit := load_fit(case)) is None and not case.settings.uq.uncertain:
        raise InputError("uncertain: uq needs at least one uncertain parameter, or uq.fit.")
    _require_jobs(jobs)
    with Job("uq", case, out, overwrite, comm) as job:
        drawn = fit and _with_posterior(job, fit, case.folder, jobs)
        if drawn:
            job.result.summary["fit_draws"] = "posterior" if "posterior_draws" in drawn.arrays else "normal"
        from thermo_fd.commands import sweeping

        sweeping.uq(job, case, jobs, fit=fit, drawn=drawn)
    return job.result
