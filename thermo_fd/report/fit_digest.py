"""A fit in words and small tables."""

from collections.abc import Iterator
from typing import Any

from thermo_fd.markup import Table, rough, rounded, with_error
from thermo_fd.report.labels import Labels
from thermo_fd.results.record import Record


def _interval(found: dict[str, Any]) -> str:
    low, high = found.get("interval", (None, None))
    place = min(
        (abs(end - found["value"]) / 2 for end in (low, high) if end not in (None, found["value"])), default=None
    )
    return " to ".join(
        f"no {side} limit" if side in found.get("no_limit", ()) else rounded(end, min(place or 0, abs(end or 0)))
        for side, end in (("lower", low), ("upper", high))
    )


def _estimates(result: Record, labels: Labels) -> Table:
    rows = [
        (labels(name), with_error(e["value"], e["std"]), _interval(e), rough(e.get("refinement_shift"), 2))
        for name, e in result["estimates"].items()
    ]
    columns = 3 + any("refinement_shift" in e for e in result["estimates"].values())
    header = ("parameter", "value ± std", "95% interval", "shift at h/2, τ/2")
    return Table("Estimates", header[:columns], [row[:columns] for row in rows])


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
        for name, p in ((name, found["posterior"]) for name, found in result["estimates"].items())
    ]
    yield Table("Posterior", ("parameter", "mean ± std", "5%", "50%", "95%"), rows)


def _percent(share: float | None) -> str:
    return "" if share is None else f"{share:.1%}"


def _files(result: Record, labels: Labels) -> Iterator[Table]:
    files = result["observations"]
    if all("r_squared" in about for about in files):
        rows: list[Any] = [
            (
                about["file"],
                about["rows"],
                "undefined" if about["r_squared"] is None else f"{about['r_squared']:z.4f}",
                rough(about["rmse"]) + " in ln" * (about["residual"] == "log"),
                rough(about["lag_one_correlation"], 2),
                _percent(about.get("mass_recovery")),
            )
            for about in files
        ]
        yield Table("Goodness of fit", ("file", "rows", "R²", "RMSE", "lag-one correlation", "mass recovery"), rows)
    if balances := result.summary.get("mass_recovery"):
        rows = [(b["experiment"] or "the case", _percent(b["recovered"]), _percent(b["retained"])) for b in balances]
        yield Table("The fitted model's mass at the end", ("experiment", "recovered", "retained"), rows, brief=False)
    rows = [(o["file"], labels.observed(o), o["rows"], o["missing"], o["censored"]) for o in files]
    header = ("file", "measures", "rows used", "rows with a missing cell", "below the detection limit")
    yield Table("Data", header, rows, brief=False)


def estimate_digest(result: Record, labels: Labels) -> Iterator[str | Table]:
    found, fields = result["estimates"], result.summary.get("fields", {})
    parts = [
        f"{labels.name(n)} = {with_error(e['value'], e['std'])}{labels.unit(n)}"
        + "".join(f", with no {side} limit" for side in e.get("no_limit", ()))
        for n, e in found.items()
    ]
    parts += [f"{labels(n)} runs from {min(f['values']):.3g} to {max(f['values']):.3g}" for n, f in fields.items()]
    aicc = "" if result.summary.get("aicc") is None else f", and AICc {result['aicc']:.1f}"
    yield f"{'; '.join(parts)}."
    yield f"The sum of squares is {result['ssr']:.4g}{aicc}." + " The fit has not converged." * (
        not result["converged"]
    )
    if found:
        yield _estimates(result, labels)
    if "posterior" in result.summary:
        yield from _posterior(result, labels)
    if len(correlation := result.summary.get("correlation", {})) > 1:
        rows = [(labels.name(name), *map(rough, row.values())) for name, row in correlation.items()]
        yield Table("Correlations", ("", *map(labels.name, correlation)), rows, brief=False)
    if "regularisation" in result.summary:
        yield Table("Regularisation", ("entry", "value"), list(result["regularisation"].items()))
    yield from _files(result, labels)
