"""The tables of a case file that steer the solver and the analyses."""

import math
from collections.abc import Collection

from thermo_fd.errors import InputError, nearest
from thermo_fd.inputs.case.distributions import read_distribution, read_uncertain, require_ordered
from thermo_fd.inputs.case.schema import Scope, Table, describe, formula
from thermo_fd.model import limits
from thermo_fd.model.fields import HEAD
from thermo_fd.model.formulas.expressions import COORDINATES, Expression
from thermo_fd.model.formulas.parser import Vocabulary
from thermo_fd.model.settings import (
    AccuracySettings,
    DataFile,
    Distribution,
    EstimateSettings,
    ObservationSource,
    ObservedFlux,
    OutputSettings,
    PlanSettings,
    SensitivitySettings,
    Settings,
    SolverSettings,
    Unknown,
    UqSettings,
)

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

FILE_KEYS = tuple(name for name in DataFile.__dataclass_fields__ if name != "key")

_LARGEST_SEED = 2**32 - 1
# A posterior's surrogates need their solves, however few draws are wanted.
_SOLVES_TO_LEARN = 16_000


def _correlations(table: Table, uncertain: dict[str, Distribution]) -> tuple[tuple[str, str, float], ...]:
    entries, found = table.raw("correlations", []), []
    for entry in entries if isinstance(entries, list) else [None]:
        if not (isinstance(entry, list) and len(entry) == 3 and all(isinstance(name, str) for name in entry[:2])):
            table.fail("correlations", 'expected a list such as [["A1", "B1", 0.8]].')
        for name in entry[:2]:
            if name not in uncertain:
                table.fail("correlations", f"'{name}' is not in [uncertain]. {nearest(name, uncertain)}")
            if uncertain[name].covariance is not None:
                table.fail("correlations", f"'{name}' is a random field.")
            kind = type(uncertain[name].given).__name__.lower() if uncertain[name].given else uncertain[name].kind
            if kind not in ("normal", "lognormal"):
                table.fail("correlations", f"'{name}' is {kind}, not normal or lognormal.")
        coefficient = table.scope.number(entry[2], "uq.correlations")
        if entry[0] == entry[1] or not -1 < coefficient < 1:
            table.fail("correlations", "give two different names and a coefficient between -1 and 1.")
        found.append((entry[0], entry[1], coefficient))
    return tuple(found)


def read_uq(root: Table, dimension: int | None) -> UqSettings:
    inputs = root.table("uncertain", None)
    uncertain = {name: read_uncertain(inputs, name, dimension) for name in inputs}
    table = root.table(
        "uq", [name for name in UqSettings.__dataclass_fields__ if name not in ("uncertain", "fit_draws")]
    )
    thresholds = table.table("thresholds", None)
    return UqSettings(
        uncertain=uncertain,
        correlations=_correlations(table, uncertain),
        fit=table.text("fit", None),
        order=table.integer("order", None, 1, 20),
        method=table.text("method", "auto", ("auto", "regression", "sparse", "quadrature")),
        gradients=table.flag("gradients", False),
        samples=table.integer("samples", None, 4, limits.SAMPLES),
        max_samples=table.integer("max_samples", 500, 4, limits.SAMPLES),
        tolerance=table.number("tolerance", 0.01, above=0),
        seed=table.integer("seed", 0, 0, _LARGEST_SEED),
        error_bound=table.flag("error_bound", True),
        ranks_per_sample=table.integer("ranks_per_sample", 1, 1, 10**6),
        two_level=table.flag("two_level", False),
        thresholds={name: thresholds.number(name) for name in thresholds},
    )


def _estimate(root: Table, dimension: int | None) -> EstimateSettings:
    table = root.table(
        "estimate",
        (
            "parameters",
            "fields",
            "starts",
            "seed",
            "max_evaluations",
            "refine",
            "weight",
            "noise_levels",
            "posterior",
            "effective_draws",
            "max_draws",
        ),
    )
    unknowns = {}
    for group, keys in (("parameters", ("min", "max", "prior")), ("fields", ("min", "max", "nodes"))):
        entries = table.table(group, None)
        for name in entries:
            entry, nodes = entries.table(name, keys), None
            lower, upper = entry.number("min", None), entry.number("max", None)
            lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
            require_ordered(entry, lower, upper)
            if name in unknowns:
                entries.fail(name, "it is also in [estimate.parameters].")
            if group == "fields" and dimension:
                counts = entry.per_axis("nodes", dimension, [(21, 7, 4)[dimension - 1]] * dimension)
                nodes = tuple(entry.whole("nodes", count, 1, limits.FIELD_NODES) for count in counts)
                limits.require_at_most(math.prod(nodes), limits.FIELD_NODES, entry.key("nodes"), "nodes")
            unknowns[name] = Unknown(
                lower, upper, nodes, read_distribution(entry, "prior") if "prior" in entry else None
            )
    posterior, effective = (
        table.flag("posterior", False),
        table.integer("effective_draws", 800, 50, limits.SAMPLES // 20),
    )
    if posterior and "fields" in table and list(table.table("fields", None)):
        table.fail("posterior", "it is for numbers alone. Leave out [estimate.fields].")
    return EstimateSettings(
        unknowns=unknowns,
        starts=table.integer("starts", 1, 1, 1000),
        seed=table.integer("seed", 0, 0, _LARGEST_SEED),
        max_evaluations=table.integer("max_evaluations", 100, 1, 10**5),
        refine=table.flag("refine", True),
        regularisation=table.number("weight", None, above=0),
        level_for_each_file=table.text("noise_levels", "shared", ("shared", "each")) == "each",
        posterior=posterior,
        effective_draws=effective,
        max_draws=table.integer(
            "max_draws", min(_SOLVES_TO_LEARN + 20 * effective, limits.SAMPLES), 100, limits.SAMPLES
        ),
    )


def _as_formula(value: object, key: str) -> str:
    return value if isinstance(value, str) else repr(formula(value, key, ()).head)


def column_formula(table: Table, name: str) -> str:
    """A column's name, a formula over the columns, or a number."""
    return _as_formula(table.raw(name), table.key(name))


def read_data_file(table: Table) -> DataFile:
    origin = table.raw("time_origin", None)
    return DataFile(
        key=table.path,
        file=table.text("file"),
        where=table.text("where", None),
        sheet=table.text("sheet", None),
        decimal=table.text("decimal", None, (".", ",")),
        encoding=table.text("encoding", None),
        time_unit=table.text("time_unit", None, ("s", "min", "h", "d")),
        time_origin=None if origin is None else str(origin),
        date_order=table.text("date_order", None, ("dmy", "mdy", "ymd")),
    )


def _observed_flux(table: Table) -> ObservedFlux | None:
    is_flux = "flux" in table
    for name in ("value", "at", "to") if is_flux else ("through", "cumulative"):
        if name in table:
            table.fail(name, "give either value and at, or flux and through.")
    if not is_flux:
        return None
    cumulative = "cumulative" in table and table.flag("cumulative", False)
    return ObservedFlux(table.text("flux"), str(table.raw("through")), cumulative)


def _observations(
    table: Table, dimension: int | None, names: Vocabulary, experiments: Collection[str]
) -> ObservationSource:
    def optional(name: str) -> str | None:
        return column_formula(table, name) if name in table else None

    def several(name: str) -> tuple[str, ...]:
        entries = table.raw(name)
        if entries == []:
            table.fail(name, "the list is empty.")
        return tuple(
            _as_formula(entry, table.key(name)) for entry in (entries if isinstance(entries, list) else [entries])
        )

    def point(name: str) -> tuple[str, ...]:
        return (
            tuple(_as_formula(entry, table.key(name)) for entry in table.per_axis(name, dimension)) if dimension else ()
        )

    if "std" in table and "weight" in table:
        table.fail("weight", "give either std or weight, not both.")
    if flux := _observed_flux(table):
        value = Expression(HEAD if flux.of == "water" else flux.of, key=table.key("flux"))
    else:
        value = formula(table.raw("value"), table.key("value"), names)
    source = ObservationSource(
        data=read_data_file(table),
        time=column_formula(table, "time"),
        until=optional("until"),
        measured=several("measured"),
        value=value,
        value_text=flux.name if flux else str(table.raw("value")),
        flux=flux,
        at=tuple(COORDINATES[:dimension]) if flux else point("at"),
        to=point("to") if "to" in table else (),
        std=several("std") if "std" in table else (),
        weight=optional("weight"),
        log=table.text("residual", "linear", ("linear", "log")) == "log",
        detection_limit=table.number("detection_limit", None, above=0),
        ar1=table.text("noise", "independent", ("independent", "ar1")) == "ar1",
        experiment=table.text("experiment", None, experiments),
        label=table.text("label", None),
        unit=table.text("unit", None),
    )
    if len(source.std) not in (0, 1, len(source.measured)):
        table.fail("std", f"expected one value, or one for each of the {len(source.measured)} in measured.")
    return source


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
    # A setting may be computed from a parameter without fixing it, as in mean = "loading".
    root = root.with_scope(Scope(root.scope.values, root.scope.vocabulary))
    entries = root.raw("observations", None) or []
    if not isinstance(entries, list):
        raise InputError("observations: write each as [[observations]], with double brackets.")
    keys = {*ObservationSource.__dataclass_fields__, *FILE_KEYS, "residual", "noise", "through", "cumulative"} - {
        "data",
        "log",
        "ar1",
        "value_text",
    }
    sources = [Table(entry, f"observations.{k}", sorted(keys), root.scope) for k, entry in enumerate(entries)]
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
        estimate=_estimate(root, dimension),
        observations=tuple(_observations(source, dimension, names, experiments) for source in sources),
    )
