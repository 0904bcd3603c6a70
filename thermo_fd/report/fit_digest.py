"""A fit in words and small tables."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from thermo_fd.markup import Shown, Table, rough, rounded, with_error
from thermo_fd.report.labels import Labels
from thermo_fd.results.record import Record

Entries = Mapping[str, dict[str, Any]]

_EMPTY = Shown("", {"": None})
# The correlations of more numbers than this are a table that nobody reads. It then has the shared ones alone.
_MOST_CORRELATED = 30


def _interval(found: dict[str, Any]) -> str:
    ends = dict(zip(("lower", "upper"), found.get("interval", (None, None)), strict=True))
    loose, value = found.get("no_limit", ()), found["value"]
    known = [end for side, end in ends.items() if side not in loose and end not in (None, value) and value is not None]
    place = min((abs(end - value) / 2 for end in known), default=0)
    texts = [
        f"no {side} limit" if side in loose else rounded(end, min(place, abs(end or 0))) for side, end in ends.items()
    ]
    return Shown(" to ".join(texts), {side: None if side in loose else end for side, end in ends.items()})


def _all_numbers(result: Record) -> Entries:
    return {**result.summary.get("estimates", {}), **result.summary.get("derived", {})}


def _shared_first(entries: Entries) -> Entries:
    return dict(sorted(entries.items(), key=lambda pair: "parameter" in pair[1]))


def _own_numbers(entries: Entries) -> dict[str, dict[str | None, dict[str, Any]]]:
    """Those that each experiment has, by parameter and then by experiment."""
    found: dict[str, dict[str | None, dict[str, Any]]] = defaultdict(dict)
    for entry in (entry for entry in entries.values() if "parameter" in entry):
        found[entry["parameter"]][entry["experiment"]] = entry
    return found


def _table(title: str, columns: Mapping[str, list[Any]], brief: bool = True) -> Table:
    """Without the columns that have nothing in them."""
    kept = {name: cells for name, cells in columns.items() if any(cell is not _EMPTY for cell in cells)}
    return Table(title, tuple(kept), list(zip(*kept.values(), strict=True)), brief)


def _numbers(title: str, kind: str, entries: Entries, labels: Labels) -> Table:
    found = _shared_first(entries)
    columns = {
        kind: list(map(labels, found)),
        "experiment": [entry.get("experiment") or _EMPTY for entry in found.values()],
        "value ± std": [with_error(entry["value"], entry["std"]) for entry in found.values()],
        "95% interval": list(map(_interval, found.values())),
        "shift on refining": [
            rough(e["refinement_shift"], 2) if "refinement_shift" in e else _EMPTY for e in found.values()
        ],
    }
    return _table(title, columns)


def _posterior(result: Record, labels: Labels) -> Iterator[str | Table]:
    about = result["posterior"]
    yield (
        f"The posterior has an effective sample size of {about['effective_sample_size']:.0f}, "
        f"from {about['solves']} solves"
        + (f" in {about['runs']} independent runs." if "runs" in about else ".")
        + " It has not converged." * (not about["converged"])
    )
    rows = [
        (
            labels(name),
            with_error(p["mean"], p["std"]),
            *(rounded(q, min(p["std"], abs(q))) for q in p["quantiles"].values()),
        )
        for name, found in _shared_first(_all_numbers(result)).items()
        if (p := found.get("posterior"))
    ]
    yield Table("Posterior", ("parameter", "mean ± std", "5%", "50%", "95%"), rows)


def _percent(share: float | None) -> str:
    return _EMPTY if share is None else Shown(f"{share:.1%}", {"": share})


def _goodness(about: dict[str, Any]) -> dict[str, Any]:
    fit, miss, is_log = about["r_squared"], about["rmse"], about["residual"] == "log"
    return {
        "file": about["file"],
        "experiment": about.get("experiment", _EMPTY),
        "rows": about["rows"],
        "R²": Shown("undefined" if fit is None else f"{fit:z.4f}", {"": fit}),
        "RMSE": Shown(rough(miss) + " in ln" * is_log, {"": miss, "residual": about["residual"]}),
        "lag-one correlation": rough(about["lag_one_correlation"], 2),
        "mass recovery": _percent(about.get("mass_recovery")),
    }


def _counts(about: dict[str, Any], labels: Labels) -> dict[str, Any]:
    return {
        "file": about["file"],
        "experiment": about.get("experiment", _EMPTY),
        "measures": labels.observed(about),
        "rows used": about["rows"],
        "rows with a missing cell": about["missing"],
        "below the detection limit": about["censored"],
    }


def _by_column(rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    return {name: [row[name] for row in rows] for name in rows[0]}


def _files(result: Record, labels: Labels) -> Iterator[Table]:
    files = result["observations"]
    if all("r_squared" in about for about in files):
        yield _table("Goodness of fit", _by_column(list(map(_goodness, files))))
    if balances := result.summary.get("mass_recovery"):
        rows = [(b["experiment"] or "the case", _percent(b["recovered"]), _percent(b["retained"])) for b in balances]
        yield Table(
            "Recovery: the fitted model's mass at the end", ("experiment", "recovered", "retained"), rows, brief=False
        )
    yield _table("Data", _by_column([_counts(about, labels) for about in files]), brief=False)


def _answer(entries: Entries, labels: Labels) -> Iterator[str]:
    for name, entry in ((name, entry) for name, entry in entries.items() if "parameter" not in entry):
        limits = "".join(f", with no {side} limit" for side in entry.get("no_limit", ()))
        yield f"{labels.name(name)} = {with_error(entry['value'], entry['std'])}{labels.unit(name)}{limits}"
    for name, own in _own_numbers(entries).items():
        if values := [entry["value"] for entry in own.values() if entry["value"] is not None]:
            span = f"{min(values):.3g} to {max(values):.3g}{labels.unit(name)}"
            yield f"{labels.name(name)} runs from {span} over {len(values)} experiment{'s' * (len(values) > 1)}"


def _correlations(result: Record, labels: Labels) -> Iterator[Table]:
    matrix = result.summary.get("correlation", {})
    many = len(matrix) > _MOST_CORRELATED
    names = [name for name in matrix if not (many and "parameter" in result["estimates"][name])]
    if len(names) > 1:
        rows = [(labels.name(a), *(rough(matrix[a][b]) for b in names)) for a in names]
        yield Table(
            "Correlations" + ", of the shared numbers" * many, ("", *map(labels.name, names)), rows, brief=False
        )


def estimate_digest(result: Record, labels: Labels) -> Iterator[str | Table]:
    found, fields = result["estimates"], result.summary.get("fields", {})
    parts = list(_answer(_all_numbers(result), labels))
    parts += [f"{labels(n)} runs from {min(f['values']):.3g} to {max(f['values']):.3g}" for n, f in fields.items()]
    aicc = "" if result.summary.get("aicc") is None else f", and AICc {result['aicc']:.1f}"
    if parts:
        yield f"{'; '.join(parts)}."
    yield f"The sum of squares is {result['ssr']:.4g}{aicc}." + " The fit has not converged." * (
        not result["converged"]
    )
    if found:
        yield _numbers("Estimates", "parameter", found, labels)
    if "derived" in result.summary:
        yield _numbers("Derived", "number", result["derived"], labels)
    if "posterior" in result.summary:
        yield from _posterior(result, labels)
    yield from _correlations(result, labels)
    if "regularisation" in result.summary:
        yield Table("Regularisation", ("entry", "value"), list(result["regularisation"].items()))
    yield from _files(result, labels)


def experiments_digest(result: Record, labels: Labels) -> Iterator[Table]:
    """A row for each, with its conditions and its own numbers."""
    experiments, numbers = result["experiments"], _own_numbers(_all_numbers(result))
    conditions = list(dict.fromkeys(name for entry in experiments.values() for name in entry["set"]))
    rows = [
        (
            name,
            entry["rows"],
            *(entry["set"].get(condition, _EMPTY) for condition in conditions),
            *(with_error(own[name]["value"], own[name]["std"]) if name in own else _EMPTY for own in numbers.values()),
        )
        for name, entry in experiments.items()
    ]
    yield Table("Experiments", ("experiment", "rows", *map(labels, [*conditions, *numbers])), rows)
    if said := [(name, text) for name, entry in experiments.items() for text in entry["warnings"]]:
        yield Table("Warnings by experiment", ("experiment", "warning"), said, brief=False)
