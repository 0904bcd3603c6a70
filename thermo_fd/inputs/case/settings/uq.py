"""The tables [uncertain] and [uq]."""

import itertools
from collections.abc import Mapping

from thermo_fd.errors import nearest
from thermo_fd.inputs.case.schema import Table
from thermo_fd.inputs.case.settings.distributions import read_uncertain
from thermo_fd.model import limits
from thermo_fd.model.settings.uq import SAMPLING_METHODS, Distribution, UqSettings


def _correlations(table: Table, uncertain: dict[str, Distribution]) -> tuple[tuple[str, str, float], ...]:
    entries, found = table.written("correlations", []), []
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


def _are_dependent(*distributions: object) -> bool:
    import chaospy  # a case with none of its objects must not pay for importing it

    try:
        return bool(chaospy.J(*distributions).stochastic_dependent)
    except chaospy.StochasticallyDependentError:
        return True


def _require_independent(inputs: Table, uncertain: Mapping[str, Distribution]) -> None:
    """One object under two names stands for two inputs with one law. Two that are built on one variable depend."""
    given = {name: own.given for name, own in uncertain.items() if own.given is not None}
    for (first, one), (second, other) in itertools.combinations(given.items(), 2):
        if one is not other and _are_dependent(one, other):
            remedy = "Make one of them uncertain and the other a formula of it, or see uq.correlations."
            inputs.fail(second, f"it depends on uncertain.{first}, but inputs are drawn independently. {remedy}")


def read_uq(root: Table, dimension: int | None) -> UqSettings:
    inputs = root.table("uncertain", None)
    uncertain = {name: read_uncertain(inputs, name, dimension) for name in inputs}
    _require_independent(inputs, uncertain)
    keys = [name for name in UqSettings.__dataclass_fields__ if name not in ("uncertain", "fit_draws", "joint")]
    table = root.table("uq", [*keys, "experiment"])
    if table.written("experiment", None) is not None and "fit" not in table:
        table.fail("experiment", "it picks an experiment of uq.fit, so give that too.")
    thresholds = table.table("thresholds", None)
    settings = UqSettings(
        uncertain=uncertain,
        correlations=_correlations(table, uncertain),
        fit=table.text("fit", None),
        order=table.integer("order", None, 1, limits.ORDER),
        method=table.text("method", "auto", ("auto", "regression", "sparse", "quadrature", *SAMPLING_METHODS)),
        gradients=table.flag("gradients", False),
        samples=table.integer("samples", None, 4, limits.SAMPLES),
        max_samples=table.integer("max_samples", 500, 4, limits.SAMPLES),
        tolerance=table.number("tolerance", UqSettings.tolerance, above=0),
        seed=table.integer("seed", 0, 0, limits.SEED),
        error_bound=table.flag("error_bound", True),
        ranks_per_sample=table.integer("ranks_per_sample", 1, 1, limits.RANKS_PER_SAMPLE),
        two_level=table.flag("two_level", False),
        thresholds={name: thresholds.number(name) for name in thresholds},
    )
    if settings.method in SAMPLING_METHODS:
        for key in (key for key in ("order", "gradients", "two_level") if getattr(settings, key)):
            table.fail(key, f'it is for polynomials, and uq.method is "{settings.method}". Leave out one of them.')
    return settings
