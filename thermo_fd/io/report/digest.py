"""A result in words and small tables, for both the terminal and the report."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from thermo_fd.io.result import Result


class Table(NamedTuple):
    """`brief` tables are also shown in the terminal."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    brief: bool = True


def shown(cell: Any) -> str:
    if isinstance(cell, list):
        return " to ".join(map(shown, cell))
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    return "undefined" if cell is None else f"{cell + 0.0:.6g}" if isinstance(cell, float) else str(cell)


def _rough(number: float | None) -> str:
    return "undefined" if number is None else f"{number:.3g}"


def _pairs(title: str, header: Sequence[str], values: dict[str, Any], brief: bool = True) -> Table:
    return Table(title, header, list(values.items()), brief)


def ranked(values: dict[str, float | None]) -> list[str]:
    return sorted(values, key=lambda name: -abs(values[name] or 0))


def _run(result: Result) -> Iterator[str | Table]:
    closure = result["mass_balance"]["closure"]
    first = ", ".join(f"{name} = {shown(value)}" for name, value in list(result["quantities"].items())[:3])
    yield f"At t = {result['time']:g}, {first}."
    yield f"That took {result['steps']} steps. The mass balance closes to {closure:.0e}."
    yield _pairs(f"Quantities at t = {result['time']:g}", ("quantity", "value"), result["quantities"])
    yield _pairs("Mass balance, in monomers", ("entry", "amount"), result["mass_balance"], brief=False)
    for name, entries in result.summary.get("solute_balances", {}).items():
        yield _pairs(f"Mass balance of {name}", ("entry", "amount"), entries, brief=False)


def _sensitivity(result: Result) -> Iterator[str | Table]:
    gradient, normalised = result["gradient"], result["normalised"]
    for name, shares in normalised.items():
        if shares[top := ranked(shares)[0]]:
            value = shown(result["quantities"][name])
            yield f"{name} = {value} depends most on {top}: 1% more of it gives {shares[top]:+.3g}%."
    if gradient:
        parameters = list(next(iter(gradient.values())))
        for title, table in (("Gradients", gradient), ("Normalised sensitivities: % per %", normalised)):
            rows = [(p, *(table[name][p] for name in gradient)) for p in parameters]
            yield Table(title, ("parameter", *gradient), rows, brief=table is gradient)
    yield _pairs("Quantities", ("quantity", "value"), result["quantities"], brief=not gradient)


def _converge(result: Result) -> Iterator[str | Table]:
    bound = result["error_bound"]
    parts = {name: bound[f"{name}_part"] for name in ("data", "space", "time") if f"{name}_part" in bound}
    if "value" in bound:
        yield f"The error bound at the end time is {bound['value']:.3g}. Its {ranked(parts)[0]} part is the largest."
    keys = (
        "value",
        "data_part",
        "space_part",
        "time_part",
        "C4",
        "C5",
        "C6",
        "C_h",
        "C_tau",
        "order_h",
        "order_tau",
        "h",
        "tau",
    )
    rows = [(key, bound[key]) for key in keys if key in bound]
    rows += [("geometry_part, not in the value", bound["geometry_part"])] if "geometry_part" in bound else []
    if bound.get("gronwall", {}).get("log10") is not None:
        pessimistic = bound["gronwall"]
        rows.append(
            ("Gronwall C4, C5", pessimistic["C4"] if pessimistic["log10"] < 300 else f"1e{pessimistic['log10']:.0f}")
        )
    yield Table("Fully discrete bound", ("entry", "value"), rows)
    if "semidiscrete" in result.summary:
        yield _pairs("Semidiscrete bound", ("entry", "value"), result["semidiscrete"], brief=False)
    yield Table(
        "Observed orders", ("field", "in h", "in τ"), [(n, *o.values()) for n, o in result["orders"].items()], False
    )


def _uq(result: Result) -> Iterator[str | Table]:
    found = result["statistics"]
    if bound := found.get("error_bound"):
        shares = bound.get("sobol_total", {})
        blame = f" Most of its spread comes from {ranked(shares)[0]}." if any(shares.values()) else ""
        yield f"With 95% probability, the error bound is under {bound['quantiles']['0.95']:.3g}.{blame}"
    name = result["quantity_names"][0]
    mean, std = shown(found[name]["mean"]), _rough(found[name]["std"])
    yield f"From {result['samples']['count']} samples, {name} has mean {mean} and standard deviation {std}."
    if "plan" in result.summary:
        yield result["plan"]["advice"]
    if "sobol_note" in result.summary:
        yield result["sobol_note"]
    rows = [
        (n, s["mean"], s["std"], *s["quantiles"].values(), f"{s['validation_error']:.1g}") for n, s in found.items()
    ]
    yield Table("Statistics", ("output", "mean", "std", "5%", "50%", "95%", "validation error"), rows)
    if exceeding := [(n, *s["exceedance"].values()) for n, s in found.items() if "exceedance" in s]:
        yield Table("Exceedance", ("output", "threshold", "probability"), exceeding)
    if "sobol_note" not in result.summary:
        rows = [(n, *map(_rough, s["sobol_total"].values())) for n, s in found.items()]
        yield Table("Total Sobol indices", ("output", *result["inputs"]), rows, False)
    yield Table(
        "Surrogates",
        ("output", "method", "order", "terms"),
        [(n, *s["surrogate"].values()) for n, s in found.items()],
        False,
    )


def _estimate(result: Result) -> Iterator[str | Table]:
    found = result["estimates"]
    parts = [f"{name} = {e['value']:.5g} ± {_rough(e['std'])}" for name, e in found.items()]
    parts += [
        f"{name} runs from {min(f['values']):.3g} to {max(f['values']):.3g}"
        for name, f in result.summary.get("fields", {}).items()
    ]
    state = "" if result.summary.get("converged") else ", and the fit has not converged"
    yield f"{'; '.join(parts)}. The sum of squares is {result['ssr']:.4g}{state}."
    if found:
        rows = [
            (n, *(e.get(key) for key in ("value", "std", "interval", "refinement_shift"))) for n, e in found.items()
        ]
        yield Table("Estimates", ("parameter", "value", "std", "95% interval", "shift at h/2, τ/2"), rows)
    if len(correlation := result.summary.get("correlation", {})) > 1:
        yield Table(
            "Correlations",
            ("", *correlation),
            [(n, *map(_rough, row.values())) for n, row in correlation.items()],
            False,
        )
    if "regularisation" in result.summary:
        yield _pairs("Regularisation", ("entry", "value"), result["regularisation"])
    rows = [(o["file"], o["rows"], o["missing"], o["censored"]) for o in result["observations"]]
    yield Table("Data", ("file", "rows used", "rows with a missing cell", "below the detection limit"), rows, False)


def _check(result: Result) -> Iterator[str | Table]:
    yield "The case is valid."
    yield _pairs("Size", ("entry", "value"), result["size"])
    yield _pairs("Parameters", ("name", "value"), result["parameters"])
    yield _pairs("Dimensionless numbers", ("number", "value"), result["dimensionless"])


# Each part is shown if the result got as far as its key.
_PARTS: dict[str, Callable[[Result], Iterator[str | Table]]] = {
    "mass_balance": _run,
    "gradient": _sensitivity,
    "error_bound": _converge,
    "statistics": _uq,
    "ssr": _estimate,
    "dimensionless": _check,
}


def digest(result: Result) -> tuple[list[str], list[Table]]:
    """The sentences that give the answer, and the tables behind them."""
    items = [item for key, part in _PARTS.items() if key in result.summary for item in part(result)]
    if result["status"] != "done":
        items.insert(0, f"This result is not complete. {result['error']}")
    if hypotheses := result.summary.get("hypotheses"):
        items += [
            result["caveat"],
            Table("Hypotheses", ("hypothesis", "holds", "detail"), [list(h.values()) for h in hypotheses], False),
        ]
    return [item for item in items if isinstance(item, str)], [item for item in items if isinstance(item, Table)]


def printable(text: str) -> str:
    """Control characters in a user's name must not steer the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def as_text(result: Result, most_rows: int = 30) -> str:
    sentences, tables = digest(result)
    lines = []
    for table in (table for table in tables if table.brief):
        cells = [[printable(shown(cell)) for cell in row] for row in (table.header, *table.rows[:most_rows])]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines += [table.title, *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)]
        lines += [f"  and {len(table.rows) - most_rows} more"] * (len(table.rows) > most_rows) + [""]
    return "\n".join([*lines, *map(printable, sentences)])
