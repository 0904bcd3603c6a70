"""A result in words and small tables, for the terminal, the report and a notebook."""

from collections.abc import Callable, Iterator
from typing import Any

from thermo_fd.markup import Table, printable, rough, rounded, text_table, with_error
from thermo_fd.report.fit_digest import estimate_digest
from thermo_fd.report.labels import Labels
from thermo_fd.results.record import Record

Items = Iterator[str | Table]
_BOUND_ENTRIES = ("value", "data_part", "space_part", "time_part", "C4", "C5", "C6", "C_h", "C_tau")
BUDGET_PARTS = ("data", "mesh", "step", "surrogate")
_EXCEEDANCE_PARTS = {"surrogate": "surrogate", "draws": "draws", "discretisation": "mesh and step"}


def _pairs(title: str, header: tuple[str, str], values: dict[str, Any], brief: bool = True) -> Table:
    return Table(title, header, list(values.items()), brief=brief)


def ranked(values: dict[str, float | None]) -> list[str]:
    return sorted(values, key=lambda name: -abs(values[name] or 0))


def _value(result: Record, name: str) -> str:
    return with_error(result["quantities"][name], result.summary.get("quantity_errors", {}).get(name, {}).get("value"))


def _part(error: float | None) -> str:
    return "not checked" if error is None else rough(error, 2)


def _quantities(result: Record, labels: Labels, brief: bool = True) -> Table:
    errors, written = result.summary.get("quantity_errors"), result["case"].get("quantities", {})
    rows = [
        [labels(name), written.get(name, {}).get("time", "end"), _value(result, name)]
        + ([_part(errors[name][part]) for part in ("space", "time", "largest")] if errors else [])
        for name in result["quantities"]
    ]
    more = ("value ± error", "from the mesh", "from the step", "at the worst time") if errors else ("value",)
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


def _numerical_error(result: Record, name: str) -> float:
    """How far a statistic of this output may be off."""
    found, budget = result["statistics"][name], result.summary.get("error_budget", {}).get(name)
    return sum(budget[part] or 0 for part in BUDGET_PARTS[1:]) if budget else found["validation_error"] * found["std"]


def _budget(result: Record, labels: Labels) -> Items:
    found, budget, name = result["statistics"], result.summary.get("error_budget", {}), result["quantity_names"][0]
    mean, count = rounded(found[name]["mean"], _numerical_error(result, name)), result["samples"]["count"]
    std, unit = rough(found[name]["std"]), labels.unit(name)
    yield f"From {count} samples, {labels.name(name)} has mean {mean}{unit} and standard deviation {std}{unit}."
    if budget:
        mesh, step, surrogate = (_part(budget[name][part]) for part in BUDGET_PARTS[1:])
        yield f"Beside that spread, its errors are: mesh {mesh}, time step {step}, surrogate {surrogate}."
        rows = [
            (
                labels(n),
                rounded(found[n]["mean"], _numerical_error(result, n)),
                *(_part(parts[p]) for p in BUDGET_PARTS),
            )
            for n, parts in budget.items()
        ]
        yield Table("Error budget", ("quantity", "mean", "spread from the data", *BUDGET_PARTS[1:]), rows)
    if note := result.summary.get("error_budget_note"):
        yield note
    if bound := found.get("error_bound"):
        shares = bound.get("sobol_total", {})
        blame = f" Most of its spread comes from {labels.name(ranked(shares)[0])}." if any(shares.values()) else ""
        yield f"With 95% probability, the error bound is under {bound['quantiles']['0.95']:.3g}.{blame}"


def _quantile(value: float, error: float, relative_from: float | None) -> str:
    """The error of the high values must not round away the low ones of an output that spans decades."""
    return rounded(value, error if relative_from is None else min(error, 0.1 * max(abs(value), relative_from)))


def _exceedances(result: Record, labels: Labels) -> Items:
    """A result of an earlier release has no errors for them."""
    rows = []
    for name, found in result["statistics"].items():
        if entry := found.get("exceedance"):
            probability = with_error(entry["probability"], found.get("exceedance_error"))
            parts = [_part(entry.get("errors", {}).get(part)) for part in _EXCEEDANCE_PARTS]
            rows.append((labels(name), entry["threshold"], probability, *parts))
    if rows:
        parts = [f"from the {words}" for words in _EXCEEDANCE_PARTS.values()]
        yield Table("Exceedance", ("output", "threshold", "probability ± error", *parts), rows)


def _uq(result: Record, labels: Labels) -> Items:
    found = result["statistics"]
    yield from _budget(result, labels)
    if "plan" in result.summary:
        yield result["plan"]["advice"]
    if "sobol_note" in result.summary:
        yield result["sobol_note"]
    rows: list[Any] = []
    for name, s in found.items():
        std = s["std"] if s["std"] > 1e-12 * abs(s["mean"]) else 0.0
        error = max(_numerical_error(result, name), 0.01 * std)
        quantiles = [_quantile(value, error, s.get("relative_from")) for value in s["quantiles"].values()]
        rows.append((labels(name), rounded(s["mean"], error), rough(std), *quantiles, rough(s["validation_error"], 1)))
    yield Table("Statistics", ("output", "mean", "std", "5%", "50%", "95%", "validation error"), rows)
    yield from _exceedances(result, labels)
    if "sobol_note" not in result.summary:
        rows = [(labels.name(n), *map(rough, s["sobol_total"].values())) for n, s in found.items()]
        yield Table("Total Sobol indices", ("output", *map(labels.name, result["inputs"])), rows, brief=False)
    rows = [(labels.name(name), *s["surrogate"].values()) for name, s in found.items()]
    yield Table("Surrogates", ("output", "method", "order", "terms"), rows, brief=False)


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
    "statistics": _uq,
    "ssr": estimate_digest,
    "dimensionless": _check,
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
        items += [result["caveat"], Table("Hypotheses", ("hypothesis", "holds", "detail"), rows, brief=False)]
    return [item for item in items if isinstance(item, str)], [item for item in items if isinstance(item, Table)]


def as_text(result: Record, most_rows: int = 30) -> str:
    sentences, tables = digest(result)
    lines = [line for table in tables if table.brief for line in (*text_table(table, most_rows), "")]
    return "\n".join([*lines, *map(printable, sentences)])
