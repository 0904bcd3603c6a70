"""The experiments of a case: which rows each one has, and the case that it is solved with."""

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from thermo_fd.errors import InputError, nearest
from thermo_fd.inputs.case.casefile import case_of, experiment, load_case
from thermo_fd.inputs.case.curves import OWN_EXPERIMENT
from thermo_fd.inputs.data.sheet import SAME_VALUE, SET, Layout, NoRows, Sheet, left_out, same_name, taken_for
from thermo_fd.inputs.units.dimensions import dimension_observed
from thermo_fd.inputs.units.headers import Expectation
from thermo_fd.model import limits
from thermo_fd.model.case import Case
from thermo_fd.model.checks.flow import check_flow
from thermo_fd.model.checks.values import check_values
from thermo_fd.model.formulas.expressions import COORDINATES, Expression
from thermo_fd.model.settings.observations import ObservationSource
from thermo_fd.model.units import LENGTH, PURE, TIME


class Part(NamedTuple):
    """An [[observations]] table, with the value of its `by` that picks an experiment's rows."""

    source: ObservationSource
    group: str | None


@dataclass
class Planned:
    """`notes` has what a user should know of how it was put together."""

    name: str | None
    case: Case
    parts: list[Part]
    notes: list[str] = field(default_factory=list)


@contextmanager
def naming(name: str | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if name is None or str(error).startswith(f"experiments.{name}"):
            raise
        raise InputError(f"{error} (This is in experiment {name}.)") from None


def _layout(case: Case, source: ObservationSource, replicate: int) -> tuple[Any, ...]:
    std = source.std[replicate % len(source.std)] if source.std else None
    written = {"time": source.time, "until": source.until, "measured": source.measured[replicate]}
    written |= {"std": std, "weight": source.weight} | {SET + name: text for name, text in source.conditions.items()}
    ends = () if source.flux else ("at", "to")
    written |= {f"{end}[{axis}]": text for end in ends for axis, text in enumerate(getattr(source, end))}
    formulas = {role: text for role, text in written.items() if text is not None}
    return source.data, case.folder, formulas, case.parameters, case.vocabulary


def _expected(case: Case, source: ObservationSource) -> dict[str, Expectation]:
    """The dimension and the unit that the case has for each role."""
    units, field = case.units, case.families.owners.get(source.value_text)

    def shown(*labels: str | None) -> list[str]:
        return [label for label in labels if label][:1]

    time = Expectation(TIME, shown(units.labels.get("t"), units.labels.get("time"), source.data.time_unit))
    labels = shown(source.unit, units.labels.get(source.value_text), field and units.labels.get(field[0].name))
    measured = Expectation(dimension_observed(case, source), labels)
    expected = {"time": time, "until": time, "measured": measured, "std": Expectation(PURE) if source.log else measured}
    for end, (k, axis) in itertools.product(("at", "to"), enumerate(COORDINATES)):
        expected[f"{end}[{k}]"] = Expectation(LENGTH, shown(units.labels.get(axis), units.labels.get("x")))
    for name in source.conditions:
        expected[SET + name] = Expectation(units.dimension_of(Expression(name)), shown(units.labels.get(name)))
    return expected


def sheet_of(case: Case, source: ObservationSource, group: str | None, replicate: int = 0) -> Sheet:
    layout, key = _layout(case, source, replicate), source.data.key
    sheet = Sheet(*layout, group=group, units=case.units, expected=_expected(case, source))
    for role in (*layout[2], *(["where"] if source.data.where else [])):
        if role.removeprefix(SET) in sheet.parameters_in(role) and role.startswith(SET):
            raise InputError(f"{key}.{role}: {source.data.file} has no column '{role.removeprefix(SET)}'.")
        if moving := sheet.parameters_in(role).intersection(case.settings.estimate.unknowns):
            raise InputError(
                f"{key}.{role}: the data cannot depend on '{min(moving)}', which is being estimated. "
                f"To scale the model's value, put it in {key}.value."
            )
    return sheet


def _groups(case: Case, source: ObservationSource, notes: list[str]) -> tuple[list[str], list[str]]:
    """The values of `by` that have rows to fit, and all of them."""
    layout, kept, unnamed, count = Layout(*_layout(case, source, 0)), [], [], 0
    nothing = InputError(f"{layout.where}: no row has a value in every column that is used.")
    for group in layout.groups:
        with naming(group or None):
            try:
                sheet = sheet_of(case, source, group)
            except NoRows as error:
                nothing = error
                continue
            count += int(sheet.complete.sum())
            replicates = (sheet_of(case, source, group, k) for k in range(1, len(source.measured)))
            if not group:
                unnamed = sheet.lines[sheet.complete].tolist()
            elif sheet.complete.any() or any(other.complete.any() for other in replicates):
                kept.append(group)
                limits.require_at_most(len(kept), limits.EXPERIMENTS, f"{source.data.key}.by", "experiments")
            else:
                notes.append(f"left out {group} in {source.data.file}, as each of its rows has a missing cell.")
    if 2 * len(unnamed) > count:
        raise InputError(
            f"{layout.where}, line {unnamed[0]}: most rows have no {source.data.by[0]}. Fill it in on every row."
        )
    if not kept:
        raise nothing
    notes += left_out(unnamed, f"of {source.data.file} with no {source.data.by[0]}")
    return kept, list(layout.groups)


def _parts(case: Case, notes: list[str]) -> dict[str | None, list[Part]]:
    """By the name of each experiment. A name keeps the spelling that it first had."""
    found: dict[str | None, list[Part]] = defaultdict(list)
    known, in_files = dict.fromkeys(case.written.get("experiments", ())), set[str]()
    for source in case.settings.observations:
        if not source.data.by:
            found[source.experiment].append(Part(source, None))
            continue
        groups, every = _groups(case, source, notes)
        others = known.keys() - set(every)
        names = [group if group in known else same_name(group, others) or group for group in groups]
        counts = Counter(names)
        for group, name in zip(groups, names, strict=True):
            found[name := name if counts[name] == 1 else group].append(Part(source, group))
            known[name] = None
            notes += taken_for(group, name)
        in_files.update(every)
    for source in case.settings.observations:
        if (asked := source.experiment) is not None and asked not in known:
            raise InputError(f"{source.data.key}.experiment: '{asked}' is unknown. {nearest(asked, known)}")
    limits.require_at_most(len(found), limits.EXPERIMENTS, "observations", "experiments")
    if in_files:
        idle = [name for name in known if name not in found and same_name(name, in_files) is None]
        notes += [f"experiments.{name} is ignored, as no row has that name. {nearest(name, in_files)}" for name in idle]
        notes += _alike([name for name in found if name is not None])
    return found


def _alike(names: Sequence[str]) -> Iterator[str]:
    spelled: dict[str, str] = {}
    for name in names:
        plain = re.sub(r"(?<=\d)[.,]0*$|[\s_]", "", name).casefold()
        if spelled.setdefault(plain, name) != name:
            yield f"'{spelled[plain]}' and '{name}' were taken for two experiments. If they are one, spell them alike."


def _require_settable(case: Case, source: ObservationSource) -> None:
    for name in source.conditions:
        key, unknown = f"{source.data.key}.set", case.settings.estimate.unknowns.get(name)
        if name not in case.structural:
            case.require_variable([name], key)
        if unknown and not unknown.each:
            raise InputError(
                f"{key}.{name}: it is estimated for all experiments together, so it cannot be read from the rows. "
                f"Take it out of one of the two. With each = true, the rows would give its start."
            )


def _conditions(case: Case, parts: Sequence[Part], stated: Mapping[str, Any]) -> dict[str, float]:
    """`stated` has the parameters that the experiment's own table gives."""
    found = {name: (case.parameters[name], "its [experiments] table") for name in stated if name in case.parameters}
    asked: dict[str, str] = {}
    for source, group in (part for part in parts if part.source.conditions):
        _require_settable(case, source)
        sheet = sheet_of(case, source, group)
        for name in source.conditions:
            key = asked[name] = f"{source.data.key}.set.{name}"
            if (value := sheet.condition(SET + name)) is not None:
                earlier, other = found.setdefault(name, (value, key))
                if not math.isclose(value, earlier, rel_tol=SAME_VALUE):
                    raise InputError(f"{key}: it is {value:.12g}, but {other} gives {earlier:.12g}. Keep one of them.")
    kept = " among those that `where` keeps" * any(source.data.where for source, _ in parts)
    for name in (name for name in asked if name not in found):
        raise InputError(f"{asked[name]}: no row has a value for it{kept}. Fill it in on one row at least.")
    return {name: found[name][0] for name in asked}


def _key_of(case: Case, name: str) -> str | None:
    """Where a parameter is written, if the case is to be read again with another value."""
    if name in case.written.get("parameters", ()):
        return f"parameters.{name}"
    if name not in case.structural:
        return None
    if name != "porosity" and isinstance(case.written["medium"]["dispersivity"], list):
        return f"medium.dispersivity.{int(name != 'dispersivity')}"
    return f"medium.{name}"


def _under(case: Case, conditions: Mapping[str, float]) -> Case:
    keys = {name: _key_of(case, name) for name in conditions}
    case = load_case(case, {key: conditions[name] for name, key in keys.items() if key})
    if not (numbers := {name: conditions[name] for name, key in keys.items() if key is None}):
        return case
    # These are the numbers of coefficients, such as A1. They are listed, so that a fingerprint has them.
    resolved = {**case.resolved, "parameters": {**case.resolved.get("parameters", {}), **numbers}}
    case = replace(case, parameters={**case.parameters, **numbers}, resolved=resolved)
    check_values(case, case.parameters, numbers)
    if case.solves_flow:
        check_flow(case)
    return case


def _planned(case: Case, name: str | None, parts: list[Part]) -> Planned:
    own, tables = case, case.written.get("experiments", {}).get(name)
    if tables is not None:
        own = experiment(case, str(name))
    elif name is not None and any("by" in curve for curve in case.written.get("curves", {}).values()):
        own = case_of({**case.written, OWN_EXPERIMENT: name}, case.folder)
    groups = {source.data.key: group for source, group in parts if group is not None}

    def parts_of(reread: Case) -> list[Part]:
        """Its sources may mean something else there, by other definitions."""
        sources = reread.settings.observations
        mine = (s for s in sources if (s.data.key in groups if s.data.by else s.experiment == name))
        return [Part(source, groups.get(source.data.key) if source.data.by else None) for source in mine]

    own = _under(own, _conditions(own, parts_of(own), (tables or {}).get("parameters", {})))
    if tallied := tuple(source for source, _ in parts_of(own) if source.flux):
        own = replace(own, settings=replace(own.settings, tallied=tallied))
    return Planned(name, own, parts_of(own))


def _check_starts(case: Case, own: Case, name: str | None) -> None:
    for parameter, unknown in case.settings.estimate.unknowns.items():
        start = own.parameters.get(parameter, case.parameters[parameter])
        if start != case.parameters[parameter] and not unknown.each:
            raise InputError(
                f"experiments.{name}: it sets '{parameter}', which is estimated for all experiments together. "
                "Give it each = true, or give this experiment a parameter of its own."
            )
        for used, key in case.in_analyses if unknown.each else ():
            is_its_own = key.startswith(f"estimate.parameters.{parameter}.") and used != parameter
            if is_its_own and own.parameters.get(used, case.parameters[used]) != case.parameters[used]:
                raise InputError(f"{key}: it is fixed for all experiments, so it cannot follow each one's '{used}'.")
        if not unknown.lower <= start <= unknown.upper:
            raise InputError(
                f"estimate.{'fields' if unknown.nodes else 'parameters'}.{parameter}: the start, which is the case's "
                f"own value {start:g}, lies outside min and max."
            )


def _check_derived(case: Case) -> None:
    definitions, unknowns = case.vocabulary.definitions, case.settings.estimate.unknowns
    for name in case.settings.estimate.derived:
        if name not in definitions:
            hint = nearest(name, definitions) if definitions else f'Write {name} = "..." in [definitions].'
            raise InputError(f"estimate.derived: '{name}' is not a definition. {hint}")
        for used in sorted(definitions[name].names):
            is_field = used in unknowns and (unknowns[used].nodes or unknowns[used].is_gaussian_field)
            if is_field or used not in case.parameters:
                raise InputError(f"estimate.derived: '{name}' uses {used}, so it is not one number.")


def _note_conditions_not_given(case: Case, experiments: Sequence[Planned]) -> None:
    """A run that only a table with no `set` has would silently get the case's own values."""
    wanted = dict.fromkeys(
        name for source in case.settings.observations if source.data.by for name in source.conditions
    )
    for planned in (planned for planned in experiments if any(group for _, group in planned.parts)):
        stated = case.written.get("experiments", {}).get(planned.name, {}).get("parameters", {})
        given = {*stated, *(name for source, _ in planned.parts for name in source.conditions)}
        planned.notes += [
            f"no table sets its {name}, as for other experiments, so it has the case's own {case.parameters[name]:g}."
            for name in wanted
            if name not in given and name in case.parameters
        ]


def plan(case: Case) -> list[Planned]:
    _check_derived(case)
    _check_starts(case, case, None)
    notes, found = list[str](), []
    for name, parts in _parts(case, notes).items():
        with naming(name):
            found.append(_planned(case, name, parts))
            _check_starts(case, found[-1].case, name)
            _check_derived(found[-1].case)
    for name, unknown in case.settings.estimate.unknowns.items():
        if unknown.each and [planned.name for planned in found] == [None]:
            raise InputError(
                f"estimate.parameters.{name}.each: there are no experiments. Give [[observations]] a column `by`."
            )
    _note_conditions_not_given(case, found)
    for planned in found:
        planned.notes += notes
    return found
