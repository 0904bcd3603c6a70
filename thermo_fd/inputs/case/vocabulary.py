"""The names that a case adds to its formulas: [definitions] and [curves]."""

import graphlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from thermo_fd.errors import InputError
from thermo_fd.inputs.case.curves import read_curves
from thermo_fd.inputs.case.schema import Table, formula, require_name
from thermo_fd.model.formulas.expressions import Expression
from thermo_fd.model.formulas.parser import Vocabulary, require_small
from thermo_fd.model.sizes.species import Species


def _written_out(trees: Mapping[str, Expression], species: Species) -> dict[str, Expression]:
    """Each definition with the others that it uses put in."""
    done: dict[str, Expression] = {}
    try:
        for name in graphlib.TopologicalSorter(
            {n: sorted(t.names & trees.keys()) for n, t in trees.items()}
        ).static_order():
            done[name] = species.with_sums(require_small(trees[name].substitute_all(done)))
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise InputError(f"{trees[cycle[0]].key}: the definitions form a cycle: {' uses '.join(cycle)}.") from None
    return done


def read_vocabulary(root: Table, folder: Path, implied: Mapping[str, tuple[Any, str]], species: Species) -> Vocabulary:
    """`implied` has the text and the key of other values that formulas may name, such as a porosity that varies."""
    functions, definitions = (
        Vocabulary(None, curves=read_curves(root, folder), species=species),
        root.table("definitions", None),
    )
    written = {name: entry for name, entry in implied.items() if name not in root.scope.values}
    for name in definitions:
        require_name(definitions, name)
        if name in root.scope.values:
            definitions.fail(name, "a parameter already has this name.")
        written[name] = definitions.raw(name), definitions.key(name)
    trees = {name: formula(*entry, functions) for name, entry in written.items()}
    return Vocabulary(frozenset(), _written_out(trees, species), functions.curves, species=species)


def check_definitions(vocabulary: Vocabulary, own_species: frozenset[str]) -> None:
    """Once every name is known: none may be taken twice, and no definition may use one that does not exist."""
    known = vocabulary.with_names(own_species)
    for name, tree in vocabulary.definitions.items():
        if known.knows(name):
            raise InputError(f"{tree.key}: a field or a coefficient's parameter already has the name '{name}'.")
        for used in sorted(used for used in tree.names if not known.knows(used)):
            hint = known.hint(used, *vocabulary.definitions)
            raise InputError(f"{tree.key}: the name '{used[:40]}' is not known. {hint}")
