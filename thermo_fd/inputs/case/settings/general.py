"""The small tables that all the commands share, and the reading of every setting."""

from collections.abc import Collection

from thermo_fd.inputs.case.schema import Scope, Table, describe
from thermo_fd.inputs.case.settings.estimate import read_estimate
from thermo_fd.inputs.case.settings.observations import read_observations
from thermo_fd.inputs.case.settings.uq import read_uq
from thermo_fd.model import limits
from thermo_fd.model.formulas.parser import Vocabulary
from thermo_fd.model.settings.general import (
    AccuracySettings,
    OutputSettings,
    SensitivitySettings,
    Settings,
    SolverSettings,
)
from thermo_fd.model.settings.uq import PlanSettings

SETTINGS_TABLES = (
    "solver",
    "output",
    "sensitivity",
    "converge",
    "uncertain",
    "uq",
    "plan",
    "estimate",
    "observations",
    "accuracy",
)


def _check_figure_formats(output: Table) -> None:
    for name in (name for name in output.names("figures") or () if name not in ("png", "svg", "pdf")):
        output.fail("figures", f"'{name[:20]}' is unknown. Choose from: png, svg, pdf.")


def _accuracy(root: Table) -> AccuracySettings:
    table = root.table("accuracy", ("check", "tolerance", "max_work"))
    return AccuracySettings(
        table.flag("check", True), table.number("tolerance", None, 0, 1), table.number("max_work", None, 0)
    )


def _solver(root: Table) -> SolverSettings:
    table = root.table("solver", ("petsc", "memory_mib", "compile"))
    options = table.table("petsc", None)
    for name in options:
        if not isinstance(options.raw(name), str | int | float):
            options.fail(name, f"expected text, a number, true or false, but got {describe(options.raw(name))}.")
        if name.lstrip("-") in ("ksp_rtol", "ksp_atol"):
            Scope().number(options.raw(name), options.key(name))
    petsc = {name.lstrip("-"): value for name, value in options.resolved.items()}
    compiled = table.flag("compile", False) if "compile" in table else None
    return SolverSettings(petsc, table.number("memory_mib", None, above=0), compiled)


def read_settings(root: Table, dimension: int | None, names: Vocabulary, experiments: Collection[str]) -> Settings:
    """With no `dimension`, whatever has one entry per axis is passed over."""
    output = root.table("output", ("paraview_every", "checkpoint_seconds", "figures"))
    _check_figure_formats(output)
    sensitivity = root.table("sensitivity", ("parameters", "quantities"))
    table, plan = root.table("plan", ("tolerance", "confidence", "time")), None
    if "plan" in root:
        plan = PlanSettings(
            table.number("tolerance", above=0),
            table.number("confidence", 0.95, 0, 1),
            table.text("time", "end", ("end", "worst")) == "worst",
        )
    return Settings(
        solver=_solver(root),
        output=OutputSettings(
            output.integer("paraview_every", 0, 0, limits.STEPS),
            output.number("checkpoint_seconds", 5, above=0),
        ),
        sensitivity=SensitivitySettings(sensitivity.names("parameters"), sensitivity.names("quantities")),
        safety_factor=root.table("converge", ("safety_factor",)).number("safety_factor", 1.25, above=1),
        uq=read_uq(root, dimension),
        plan=plan,
        accuracy=_accuracy(root),
        estimate=read_estimate(root, dimension),
        observations=read_observations(root, dimension, names, experiments),
    )
