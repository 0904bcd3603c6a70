"""The experiments in a result: their data, their conditions and their warnings. It needs no solver."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from thermo_fd.doubts import Doubt, Kind
from thermo_fd.errors import InputError, nearest
from thermo_fd.inputs.data.sheet import same_name, taken_for
from thermo_fd.model.case import Case
from thermo_fd.model.checks.meaning import meaning_warnings
from thermo_fd.model.settings.observations import Observations
from thermo_fd.results.record import Record

Experiments = Sequence[tuple[Case, Sequence[Observations]]]

# Past so many warnings of one kind about one key, the first stands for all. Each experiment's entry has its own.
_MOST_OF_A_KIND = 3


def _among(names: Sequence[str | None]) -> str:
    listed = ", ".join("the case itself" if name is None else name for name in names)
    return f"Experiment{'s' * (len(names) > 1)} {listed}"


def record_doubts(result: Record, found: Sequence[tuple[str | None, Iterable[Doubt]]]) -> None:
    """Each warning names the experiments that it holds for, unless it holds for all of several."""
    holders: dict[Doubt, list[str | None]] = defaultdict(list)
    for name, doubts in found:
        for doubt in dict.fromkeys(doubts):
            holders[doubt].append(name)
    alike: dict[tuple[Kind, str, int], list[Doubt]] = defaultdict(list)
    met: Counter[tuple[Kind, str, str | None]] = Counter()
    for doubt, names in holders.items():
        if names == [None] or len(names) == len(found) > 1:
            result.doubt([doubt])
            continue
        met[doubt.kind, doubt.key, names[0]] += 1
        alike[doubt.kind, doubt.key, met[doubt.kind, doubt.key, names[0]]].append(doubt)
        for name in (name for name in names if name in result.summary.get("experiments", ())):
            own = result["experiments"][name]["warnings"]
            own += [doubt.text] * (doubt.text not in own)
    for first, *others in alike.values():
        said = [doubt._replace(text=f"{_among(holders[doubt])}: {doubt.text}") for doubt in (first, *others)]
        if len(said) > _MOST_OF_A_KIND:
            rest = _among([name for doubt in others for name in holders[doubt]])
            more = f"{rest} have warnings of this kind too. They are in the table Warnings by experiment."
            said = [first._replace(text=f"{said[0].text} {more}")]
        result.doubt(said)


def _conditions(case: Case, experiments: Experiments) -> list[str]:
    """The parameters that are read from the rows, or in which an experiment differs from the case."""
    read = [name for source in case.settings.observations for name in source.conditions]
    changed = (
        n for own, _ in experiments for n, value in own.parameters.items() if case.parameters.get(n, value) != value
    )
    return [name for name in dict.fromkeys([*read, *changed]) if name not in case.settings.estimate.unknowns]


def _about(case: Case, rows: Observations) -> dict[str, Any]:
    source = rows.source
    return (
        {"file": rows.label, "value": source.value_text, "residual": "log" if source.log else "linear"}
        | {"rows": len(rows.times), "missing": len(rows.missing_lines), "censored": int(rows.censored.sum())}
        | {key: text for key in ("label", "unit", "experiment") if (text := getattr(source, key))}
        | ({"through": source.flux.through} if source.flux and not source.flux.at else {})
        | ({"vessel": True} if case.vessel else {})
    )


def record_data(result: Record, case: Case, experiments: Experiments) -> None:
    """What is known before anything is solved."""
    result.summary["observations"] = [_about(own, rows) for own, data in experiments for rows in data]
    names, conditions = [data[0].source.experiment for _, data in experiments], _conditions(case, experiments)
    remarks = []
    for name, (own, data) in zip(names, experiments, strict=True):
        if name is not None:
            values = {parameter: own.parameters[parameter] for parameter in conditions if parameter in own.parameters}
            entry = {"set": values, "rows": sum(len(rows.times) for rows in data), "warnings": []}
            result.summary.setdefault("experiments", {})[name] = entry
        remarks.append(
            [Doubt(Kind.DATA, rows.label, f"{rows.label}: {text}") for rows in data for text in rows.remarks]
        )
    record_doubts(result, list(zip(names, remarks, strict=True)))
    checked = {own: meaning_warnings(own) for own in dict.fromkeys(own for own, _ in experiments)}
    record_doubts(result, [(name, checked[own]) for name, (own, _) in zip(names, experiments, strict=True)])
    if any(unknown.each for unknown in case.settings.estimate.unknowns.values()):
        axes = {f"parameters.{name}" for name in conditions}  # the estimates are plotted against them
        result.withdraw(lambda doubt: doubt.kind == Kind.UNUSED and doubt.key in axes)


def _drawn_names(case: Case, estimates: Mapping[str, Any], experiment: str | None) -> dict[str, str]:
    """The parameter that each estimate stands for in a prediction, if any."""
    kept, given = {}, case.settings.uq.uncertain
    for name, entry in estimates.items():
        parameter = entry.get("parameter", name)
        if "parameter" not in entry or (entry["experiment"] == experiment and parameter not in given):
            kept[name] = parameter
    for parameter in (entry["parameter"] for entry in estimates.values() if "parameter" in entry):
        if parameter not in given and parameter not in kept.values():
            raise InputError(
                f"uq.fit: each experiment has its own {parameter}. Set uq.experiment to one that has a value for it. "
                f"Or, for a new experiment, give its distribution in [uncertain.{parameter}]."
            )
    return kept


def _conditions_not_taken(case: Case, fit: Record, experiment: str) -> Iterable[Doubt]:
    """A condition that the user has changed is meant. One that is left as in the fit's case may be an oversight."""
    for name, value in fit["experiments"][experiment]["set"].items():
        if case.parameters.get(name) == fit["parameters"].get(name) != value and name not in case.settings.uq.uncertain:
            text = f"this predicts for {name} = {case.parameters[name]:g}, the case's own, where experiment "
            yield Doubt(Kind.INPUTS, "uq.experiment", f"{text}{experiment} had {value:g}. Set it if that is not meant.")


def _experiment_asked(case: Case, known: Collection[str]) -> str | None:
    """The name in uq.experiment. A fraction with no quotes has lost its spelling, so it must fit one name alone."""
    if (asked := case.resolved.get("uq", {}).get("experiment")) is None:
        return None
    if isinstance(asked, float) and len(alike := [name for name in known if same_name(name, [str(asked)])]) > 1:
        raise InputError(f"uq.experiment: {asked} may be {' or '.join(map(repr, alike))}. Write the name in quotes.")
    name = same_name(str(asked), known)
    if name is None or (isinstance(asked, str) and taken_for(asked, name)):
        raise InputError(f"uq.experiment: the fit has no experiment '{asked}'. {nearest(str(asked), known)}")
    return name


def for_prediction(case: Case, fit: Record) -> Record:
    """The fit with one value for each parameter: the shared ones, and those of the experiment in uq.experiment."""
    experiment = _experiment_asked(case, fit.summary.get("experiments", {}))
    if experiment is None and not any("parameter" in entry for entry in fit["estimates"].values()):
        return fit
    kept = _drawn_names(case, fit["estimates"], experiment)
    if not kept and "gaussian_fields" not in fit:
        raise InputError("uq.fit: [uncertain] gives all that it has. Leave one of them out.")
    columns = [k for k, name in enumerate(fit["estimates"]) if name in kept]
    arrays = {name: array for name, array in fit.arrays.items() if name != "derived_draws"}
    arrays["covariance"] = arrays["covariance"][columns][:, columns]
    if "posterior_draws" in arrays:
        arrays["posterior_draws"] = arrays["posterior_draws"][:, columns]
    estimates = {new: {k: v for k, v in fit["estimates"][old].items() if k != "parameter"} for old, new in kept.items()}
    correlation = {kept[a]: {kept[b]: fit["correlation"][a][b] for b in kept} for a in kept}
    found = Record(
        {**fit.summary, "estimates": estimates, "correlation": correlation, "warnings": [], "doubts": []}, arrays
    )
    dropped = {entry.get("parameter") for entry in fit["estimates"].values()} - set(kept.values())
    found.doubt(doubt for doubt in fit.doubts if doubt.key.removeprefix("estimate.parameters.") not in dropped)
    found.doubt(() if experiment is None else _conditions_not_taken(case, fit, experiment))
    return found
