"""A result in words and small tables, for the terminal, the report and a notebook."""

from collections.abc import Callable
from typing import Any

from thermo_fd.markup import Items, Table, error_part, printable, ranked, rough, text_table, with_error
from thermo_fd.report.field_digest import field_digest
from thermo_fd.report.fit_digest import estimate_digest, experiments_digest
from thermo_fd.report.labels import Labels
from thermo_fd.report.ranking_digest import ranking_digest
from thermo_fd.report.uq_digest import uq_digest
from thermo_fd.results.record import Record

_BOUND_ENTRIES = ("value", "data_part", "space_part", "time_part", "C4", "C5", "C6", "C_h", "C_tau")
_ERROR_PARTS = {
    "space": "from the mesh",
    "time": "from the step",
    "sizes": "from the classes",
    "largest": "at the worst time",
}


def _pairs(title: str, header: tuple[str, str], values: dict[str, Any], brief: bool = True) -> Table:
    return Table(title, header, list(values.items()), brief=brief)


def _value(result: Record, name: str) -> str:
    return with_error(result["quantities"][name], result.summary.get("quantity_errors", {}).get(name, {}).get("value"))


def _quantities(result: Record, labels: Labels, brief: bool = True) -> Table:
    errors, written = result.summary.get("quantity_errors"), result["case"].get("quantities", {})
    parts = {part: title for part, title in _ERROR_PARTS.items() if part in next(iter((errors or {}).values()), ())}
    rows = [
        [labels(name), written.get(name, {}).get("time", "end"), _value(result, name)]
        + ([error_part(errors[name][part]) for part in parts] if errors else [])
        for name in result["quantities"]
    ]
    more = ("value ± error", *parts.values()) if errors else ("value",)
    return Table("Quantities", ("quantity", labels("time"), *more), rows, brief=brief)


def _run(result: Record, labels: Labels) -> Items:
    closure, names = result["mass_balance"]["closure"], list(result["quantities"])[:3]
    yield ", ".join(f"{labels.name(name)} = {_value(result, name)}{labels.unit(name)}" for name in names) + "."
    yield (
        f"That took {result['steps']} steps, to t = {result['time']:g}{labels.unit('time')}. "
        f"The mass balance closes to {closure:.0e}."
    )
    others = {name: result.summary[key] for name in ("water", "heat") if (key := f"{name}_balance") in result.summary}
    for name, entries in others.items():
        yield f"The balance of {name} closes to {entries['closure']:.0e}."
    yield _quantities(result, labels)
    yield _pairs("Mass balance, in monomers", ("entry", "amount"), result["mass_balance"], brief=False)
    for name, entries in result.summary.get("solute_balances", {}).items():
        yield _pairs(f"Mass balance of {labels.name(name)}", ("entry", "amount"), entries, brief=False)
    for name, entries in others.items():
        yield _pairs(f"Balance of {name}", ("entry", "amount"), entries, brief=False)


def _sensitivity(result: Record, labels: Labels) -> Items:
    gradient, normalised, errors = result["gradient"], result["normalised"], result.summary.get("gradient_errors", {})
    for name, shares in normalised.items():
        if shares[top := ranked(shares)[0]]:
            value = f"{labels.name(name)} = {_value(result, name)}{labels.unit(name)}"
            yield f"{value} depends most on {labels.name(top)}: 1% more of it gives {shares[top]:+.3g}%."
    if gradient:
        parameters = list(next(iter(gradient.values())))
        rows = [
            (labels(p), *(with_error(gradient[q][p], errors.get(q, {}).get(p)) for q in gradient)) for p in parameters
        ]
        yield Table("Gradients", ("parameter", *map(labels, gradient)), rows)
        rows = [(labels.name(p), *(rough(normalised[q][p]) for q in gradient)) for p in parameters]
        yield Table("Normalised sensitivities: % per %", ("parameter", *map(labels.name, gradient)), rows, brief=False)
    yield _quantities(result, labels, brief=not gradient)


def _converge(result: Record, labels: Labels) -> Items:
    bound = result["error_bound"]
    parts = {name: bound[f"{name}_part"] for name in ("data", "space", "time") if f"{name}_part" in bound}
    if "value" in bound:
        yield f"The error bound at the end time is {bound['value']:.3g}. Its {ranked(parts)[0]} part is the largest."
    rows = [(key, rough(bound[key])) for key in (*_BOUND_ENTRIES, "order_h", "order_tau", "h", "tau") if key in bound]
    rows += [("geometry_part, not in the value", rough(bound["geometry_part"]))] if "geometry_part" in bound else []
    if (power := bound.get("gronwall", {}).get("log10")) is not None:
        rows.append(("Gronwall C4, C5", rough(bound["gronwall"]["C4"]) if power < 300 else f"1e{power:.0f}"))
    yield Table("Fully discrete bound", ("entry", "value"), rows)
    if "quantities" in result.summary:
        yield _quantities(result, labels)
    if "semidiscrete" in result.summary:
        yield _pairs("Semidiscrete bound", ("entry", "value"), result["semidiscrete"], brief=False)
    orders = [(labels.name(name), *map(rough, found.values())) for name, found in result["orders"].items()]
    yield Table("Observed orders", ("field", "in h", "in τ"), orders, brief=False)


def _check(result: Record, labels: Labels) -> Items:
    yield "The case is valid."
    if tolerance := result["case"].get("accuracy", {}).get("tolerance"):
        yield f"This size is where the search for accuracy.tolerance = {tolerance} starts."
    yield _pairs("Size", ("entry", "value"), result["size"])
    yield Table("Parameters", ("name", "value"), [(labels(name), v) for name, v in result["parameters"].items()])
    yield _pairs("Dimensionless numbers", ("number", "value"), result["dimensionless"])


# Each part is shown if the result got as far as its key.
_PARTS: dict[str, Callable[[Record, Labels], Items]] = {
    "mass_balance": _run,
    "gradient": _sensitivity,
    "error_bound": _converge,
    "statistics": uq_digest,
    "gaussian_fields": field_digest,
    "ssr": estimate_digest,
    "dimensionless": _check,
    "experiments": experiments_digest,
    "ranking": ranking_digest,
}


def digest(result: Record) -> tuple[list[str], list[Table]]:
    """The sentences that give the answer, and the tables behind them."""
    labels = Labels(result)
    items = [item for key, part in _PARTS.items() if key in result.summary for item in part(result, labels)]
    if result["status"] != "done":
        items.insert(0, f"This result is not complete. {result['error']}")
    if "accuracy" in result.summary:
        items.append(result["accuracy"]["advice"])
    if hypotheses := result.summary.get("hypotheses"):
        rows = [list(hypothesis.values()) for hypothesis in hypotheses]
        items += [result["caveat"]] * ("statistics" not in result.summary)  # a sweep says it in its own words
        items += [Table("Hypotheses", ("hypothesis", "holds", "detail"), rows, brief=False)]
    return [item for item in items if isinstance(item, str)], [item for item in items if isinstance(item, Table)]


def as_text(result: Record, most_rows: int = 30) -> str:
    sentences, tables = digest(result)
    lines = [line for table in tables if table.brief for line in (*text_table(table, most_rows), "")]
    return "\n".join([*lines, *map(printable, sentences)])
