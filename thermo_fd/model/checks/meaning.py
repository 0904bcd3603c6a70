"""Warnings of a case that is valid, but probably does not say what its author meant."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from thermo_fd.doubts import Doubt, Kind
from thermo_fd.errors import nearest
from thermo_fd.model.case import Case
from thermo_fd.model.checks.conservation import water_warnings
from thermo_fd.model.checks.flow import heat_warnings
from thermo_fd.model.checks.sizes import cut_data, misread_formulas
from thermo_fd.model.checks.walls import wall_warnings
from thermo_fd.model.evaluation import Values, coefficient_range, over_the_run
from thermo_fd.model.fields import CARRIED
from thermo_fd.model.formulas.expressions import ZERO

# These tables name parameters without using them, and an experiment's copy of them is never read.
_ANALYSIS_TABLES = ("estimate", "sensitivity", "uncertain", "uq", "plan", "converge", "output", "accuracy")


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)
    elif isinstance(value, str):
        yield value


def _words(value: Any) -> set[str]:
    return {word for text in _texts(value) for word in re.findall(r"[^\W\d]\w*", text)}


def unused_names(written: Mapping[str, Any], parameters: Iterable[str]) -> Iterator[Doubt]:
    """Each parameter, definition and curve that no formula reaches, in the case or in any experiment."""
    layers = {"": written} | {f"experiments.{name}.": own for name, own in written.get("experiments", {}).items()}
    named_tables, naming_only = (
        ("parameters", "definitions", "curves"),
        ("sensitivity", "experiments", "labels", "units"),
    )
    used = _words([v for own in layers.values() for k, v in own.items() if k not in (*named_tables, *naming_only)])
    tables = [(prefix + table, own.get(table, {})) for prefix, own in layers.items() for table in named_tables]
    while reached := _words([entries[name] for _, entries in tables for name in used & set(entries)]) - used:
        used |= reached
    own_names = {name for _, entries in tables for name in entries}
    candidates = [
        name for name in dict.fromkeys([*parameters, *sorted(own_names)]) if name in used or name not in own_names
    ]
    for path, entries in tables:
        for name in (name for name in entries if name not in used):
            hint = nearest(name, candidates)
            yield Doubt(
                Kind.UNUSED,
                f"{path}.{name}",
                f"{path}.{name}: nothing uses it, so it changes nothing.{f' {hint}' * hint.startswith('Did')}",
            )


def _idle_experiments(case: Case) -> Iterator[Doubt]:
    used = {source.experiment for source in case.settings.observations}
    named_by_data = any(source.data.by for source in case.settings.observations)
    for name, tables in case.written.get("experiments", {}).items():
        if name not in used and not named_by_data and "observations" not in tables:
            yield Doubt(
                Kind.UNUSED,
                f"experiments.{name}",
                f'experiments.{name}: it is ignored, as no [[observations]] table has experiment = "{name}".',
            )
        for table in (table for table in tables if table in (*_ANALYSIS_TABLES, "experiments")):
            yield Doubt(
                Kind.UNUSED,
                f"experiments.{name}.{table}",
                f"experiments.{name}.{table}: it is ignored. All experiments share the case's own [{table}].",
            )


def _empty_pulses(case: Case, values: Values) -> Iterator[Doubt]:
    for expression in dict.fromkeys([*case.driving_expressions(), *case.initial]):
        pulses = [node for node in expression.walk() if node.head == "pulse" and node.arguments]
        for _, start, stop in (node.arguments for node in pulses):
            if start.names | stop.names <= case.parameters.keys() and start.evaluate(values) >= stop.evaluate(values):
                yield Doubt(
                    Kind.MEANING,
                    expression.key,
                    f"{expression.key}: pulse(a, start, stop) is always 0 here, "
                    f"as its start {start.evaluate(values):g} "
                    f"is not before its stop {stop.evaluate(values):g}. The third argument is the end, not the length.",
                )
                return
    for expression in dict.fromkeys([*case.wall_data(), *(e for family in case.families for e in family.source)]):
        pulses = [node for node in expression.walk() if node.jumps and node.names <= {"t", *case.parameters}]
        never = [
            not over_the_run(case, node, case.mesh.points, values)[1].any() for node in pulses if "t" in node.names
        ]
        if never and all(never) and not over_the_run(case, expression, case.mesh.points, values)[1].any():
            yield Doubt(
                Kind.MEANING,
                expression.key,
                f"{expression.key}: it is 0 from t = 0 to time.end = {case.time.end:g}. Check the times of its pulse.",
            )


def _sudden_porosity(case: Case, values: Values) -> Iterator[Doubt]:
    nodes = case.coefficients["porosity"][0].walk() if case.porosity_drives_flow else ()
    if any(node.jumps and "t" in node.names for node in nodes):
        text = (
            "medium.porosity jumps in time, which moves its water at once. The totals are right, but the heads and "
            "fluxes of the next two steps have no meaning. Write the change as a ramp."
        )
        yield Doubt(Kind.MEANING, "medium.porosity", text)


def _closed_soret_cell(case: Case, values: Values) -> Iterator[Doubt]:
    closed = all(condition.kind == "no-flux" for wall in case.walls for condition in wall.conditions["u"])
    if closed and not case.conservative and "F" in case.live_terms(values):
        yield Doubt(
            Kind.MEANING,
            "model.F",
            "model.F: with the printed coupling, a closed cell neither separates nor keeps its mass. "
            'For a Soret cell, set model.coupling = "conservative".',
        )


def _idle_medium(case: Case) -> Iterator[Doubt]:
    flows = case.solves_flow or case.flow in case.live_terms(case.parameters)
    if "dispersivity" in case.coefficients and not flows:
        yield Doubt(
            Kind.UNUSED,
            "medium.dispersivity",
            "medium.dispersivity: it does nothing without model.velocity or medium.darcy_flux, or [flow].",
        )
    is_fed = any(c.data != ZERO for place in case.openings for c in place.conditions["u"])
    if (case.flow == "darcy_flux" or (case.solves_flow and is_fed)) and "porosity" not in case.written.get(
        "medium", ()
    ):
        yield Doubt(
            Kind.MEANING,
            "medium.porosity",
            "medium.porosity: not given, so it is 1, and the pore velocity equals the Darcy flux.",
        )


def _idle_storage(case: Case) -> Iterator[Doubt]:
    for family in case.families.of_kind(*CARRIED):
        isotherms = case.coefficients.get(family.coefficients.get("sorbed", ""), ())
        if isotherms and not case.changes(isotherms):
            key = isotherms[0].key.split(" (")[0]
            text = f'it is the amount that is sorbed, so a constant does nothing. Write, say, "1.5 * {family.name}".'
            yield Doubt(Kind.UNUSED, key, f"{key}: {text}")
    live, deposit = case.live_terms(case.parameters, case.settings.estimate.unknowns), case.families["v"]
    sorbs = not live.isdisjoint({"retardation", "sorbed"})
    no_deposit = "A" not in live and all(data == ZERO for data in (*deposit.initial, *deposit.source))
    if "deposit_decay" in live and sorbs and no_deposit:
        yield Doubt(
            Kind.MEANING,
            "model.deposit_decay",
            "model.deposit_decay: it acts on the deposit v, and there is none. It does nothing to the mass that "
            "medium.retardation or medium.sorbed holds. For decay on the solid, set medium.sorbed_decay.",
        )
    if "sorbed_decay" in live and "retardation" in live:
        own = case.changes(case.stored(case.families["u"]).outside)
        if own or coefficient_range(case, "retardation", case.parameters)[0].min() < 1:
            cause = (
                "uses its own field, so write the isotherm as medium.sorbed"
                if own
                else "is under 1, so this makes mass"
            )
            text = f"it acts on (retardation − 1) u, and medium.retardation {cause}."
            yield Doubt(Kind.MASS, "medium.sorbed_decay", f"medium.sorbed_decay: {text}")
    if "sorbed_decay" in live and not sorbs:
        text = "it does nothing without medium.retardation or medium.sorbed. For a deposit, set model.deposit_decay."
        yield Doubt(Kind.UNUSED, "medium.sorbed_decay", f"medium.sorbed_decay: {text}")


def physics_warnings(case: Case, values: Values) -> list[Doubt]:
    checks = (
        _empty_pulses,
        wall_warnings,
        _sudden_porosity,
        _closed_soret_cell,
        water_warnings,
        heat_warnings,
        cut_data,
        misread_formulas,
    )
    return [doubt for check in checks for doubt in check(case, values)]


def meaning_warnings(case: Case) -> list[Doubt]:
    # An experiment in a vessel uses only some of its case's names, and the case itself is checked for the rest.
    is_a_part = case.vessel and any("mesh" in own for own in case.written.get("experiments", {}).values())
    idle = [
        *(() if is_a_part else unused_names(case.written, case.parameters)),
        *_idle_experiments(case),
        *_idle_medium(case),
        *_idle_storage(case),
    ]
    notes = [Doubt(Kind.DATA, "mesh", note) for note in case.mesh.notes]
    return [*notes, *idle, *physics_warnings(case, case.parameters)]
