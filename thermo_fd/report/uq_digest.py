"""A sweep in words and small tables."""

from typing import Any

from thermo_fd.markup import Items, Table, error_part, ranked, rough, rounded, with_error
from thermo_fd.report.labels import Labels
from thermo_fd.results.record import Record

_IN_A_SENTENCE = {"step": "time step", "sizes": "size classes"}
_EXCEEDANCE_PARTS = {"surrogate": "surrogate", "draws": "draws", "discretisation": "mesh and step"}


def _errors(budget: dict[str, Any]) -> dict[str, Any]:
    return {part: size for part, size in budget.items() if part != "data"}


def _numerical_error(result: Record, name: str) -> float:
    """How far a statistic of this output may be off."""
    found, budget = result["statistics"][name], result.summary.get("error_budget", {}).get(name)
    return sum(size or 0 for size in _errors(budget).values()) if budget else found["validation_error"] * found["std"]


def _budget(result: Record, labels: Labels) -> Items:
    found, budget, name = result["statistics"], result.summary.get("error_budget", {}), result["quantity_names"][0]
    mean, count = rounded(found[name]["mean"], _numerical_error(result, name)), result["samples"]["count"]
    std, unit = rough(found[name]["std"]), labels.unit(name)
    yield f"From {count} samples, {labels.name(name)} has mean {mean}{unit} and standard deviation {std}{unit}."
    called = {"surrogate": "sampling"} if "sampling" in result else {}
    if budget:
        errors = {called.get(part, part): size for part, size in _errors(budget[name]).items()}
        listed = ", ".join(f"{_IN_A_SENTENCE.get(part, part)} {error_part(size)}" for part, size in errors.items())
        yield f"Beside that spread, its errors are: {listed}."
        rows = [
            (
                labels(n),
                rounded(found[n]["mean"], _numerical_error(result, n)),
                *map(error_part, parts.values()),
            )
            for n, parts in budget.items()
        ]
        yield Table("Error budget", ("quantity", "mean", "spread from the data", *errors), rows)
    if note := result.summary.get("error_budget_note"):
        yield note


def _bound(result: Record, labels: Labels) -> str:
    bound = result["statistics"]["error_bound"]
    if sketch := result.summary.get("bound_sketch"):
        void = f" Do not rely on it: it needs {' and '.join(sketch['needs'])}." * bool(sketch["needs"])
        return (
            f"The error bound of all the fields is about {bound['mean']:.2g}, as estimated from "
            f"{result['bound_samples']} samples.{void} For more on it, set uq.error_bound = true."
        )
    shares = bound.get("sobol_total", {})
    blame = f" Most of its spread comes from {labels.name(ranked(shares)[0])}." if any(shares.values()) else ""
    return f"With 95% probability, the error bound is under {bound['quantiles']['0.95']:.3g}.{blame} {result['caveat']}"


def _quantile(value: float, error: float, relative_from: float | None) -> str:
    """The error of the high values must not round away the low ones of an output that spans decades."""
    return rounded(value, error if relative_from is None else min(error, 0.1 * max(abs(value), relative_from)))


def _exceedances(result: Record, labels: Labels) -> Items:
    """A result of an earlier release has no errors for them."""
    rows = []
    for name, found in result["statistics"].items():
        if entry := found.get("exceedance"):
            probability = with_error(entry["probability"], found.get("exceedance_error"))
            parts = [error_part(entry.get("errors", {}).get(part)) for part in _EXCEEDANCE_PARTS]
            rows.append((labels(name), entry["threshold"], probability, *parts))
    if rows:
        parts = [f"from the {words}" for words in _EXCEEDANCE_PARTS.values()]
        yield Table("Exceedance", ("output", "threshold", "probability ± error", *parts), rows)


def _statistics(result: Record, labels: Labels, names: list[str], title: str, brief: bool) -> Table:
    rows: list[Any] = []
    for name in names:
        s = result["statistics"][name]
        std = s["std"] if s["std"] > 1e-12 * abs(s["mean"]) else 0.0
        error = max(_numerical_error(result, name), 0.01 * std)
        quantiles = [_quantile(value, error, s.get("relative_from")) for value in s["quantiles"].values()]
        rows.append((labels(name), rounded(s["mean"], error), rough(std), *quantiles, rough(s["validation_error"], 1)))
    return Table(title, ("output", "mean", "std", "5%", "50%", "95%", "validation error"), rows, brief=brief)


def _sampled_statistics(result: Record, labels: Labels, names: list[str], title: str, brief: bool) -> Table:
    rows = []
    for name in names:
        s = result["statistics"][name]
        quantiles = map(with_error, s["quantiles"].values(), s["quantile_errors"].values())
        rows.append((labels(name), *(with_error(s[key], s[f"{key}_error"]) for key in ("mean", "std")), *quantiles))
    return Table(title, ("output", "mean", "std", "5%", "50%", "95%"), rows, brief=brief)


def _method(result: Record, labels: Labels) -> Items:
    if sampling := result.summary.get("sampling"):
        levels = sampling["levels"]
        how = f" on {len(levels)} levels, with {levels[-1]['samples']} solves of the case itself" * (len(levels) > 1)
        alone = " No coarser twin would have helped." * (result["case"]["uq"]["method"] == "multilevel" and not how)
        yield f"It was sampled{how}, as {sampling['why']}.{alone} Each ± is a standard error."
        yield Table("Levels", ("cells", "steps", "samples"), [tuple(level.values()) for level in levels], brief=False)
    else:
        rows = [(labels.name(name), *s["surrogate"].values()) for name, s in result["statistics"].items()]
        yield Table("Surrogates", ("output", "method", "order", "terms"), rows, brief=False)


def uq_digest(result: Record, labels: Labels) -> Items:
    found, names = result["statistics"], result["quantity_names"]
    table = _sampled_statistics if "sampling" in result else _statistics
    yield from _budget(result, labels)
    yield from _method(result, labels)
    if "sobol_note" in result.summary:
        yield result["sobol_note"]
    yield table(result, labels, names, "Statistics", brief=True)
    yield from _exceedances(result, labels)
    if "sobol_note" not in result.summary:
        rows = [(labels.name(n), *map(rough, s["sobol_total"].values())) for n, s in found.items()]
        yield Table("Total Sobol indices", ("output", *map(labels.name, result["inputs"])), rows, brief=False)
    if of_the_bound := [name for name in found if name not in names]:
        yield _bound(result, labels)
        yield table(result, labels, of_the_bound, "Bound statistics", brief=False)
    if "plan" in result.summary:
        yield result["plan"]["advice"]
