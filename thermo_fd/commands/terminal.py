"""A parsed command line, turned into a call and the text to print."""

import argparse
import re
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from thermo_fd import progress
from thermo_fd.commands import door
from thermo_fd.errors import InputError
from thermo_fd.inputs.case.casefile import load_case, parse_toml
from thermo_fd.inputs.case.examples import example, examples
from thermo_fd.report.digest import as_text

# The keys that hold a name, in which 1.10 is not 1.1.
_NAMING = re.compile(r"(.*\.)?(uq|(observations|quantities|curves)\..+)\.(experiment|through|sheet|label|file|fit|by)")


def _overrides(settings: Sequence[str]) -> dict[str, Any]:
    overrides: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals and text):
            raise InputError(f"--set: expected KEY=VALUE, but got {setting[:80]!r}.")
        overrides.pop(key, None)  # the last one given is applied last
        if _NAMING.fullmatch(key) and text[0] not in "\"'[{":
            overrides[key] = text
            continue
        try:
            overrides[key] = parse_toml(f"value = {text}", f"--set {key}")["value"]
        except InputError:
            if re.match(r"""[\[{"']""", text):
                raise
            overrides[key] = text  # the shell ate the quotes of time.scheme="bdf2"
    return overrides


def execute(arguments: argparse.Namespace) -> str:
    """Runs the command, and returns what to print."""
    if arguments.command == "example":
        if arguments.name:
            return f"Wrote {example(arguments.name, arguments.out, overwrite=arguments.overwrite)}"
        listing = "".join(f"{name:14}{about}\n" for name, about in examples().items())
        return f"{listing}\nWrite one out with: thermo-fd example NAME"

    if arguments.command == "compare":
        given = arguments.folders
    else:
        given = load_case(arguments.case, _overrides(arguments.set))
    options = {name: value for name, value in vars(arguments).items() if name in ("out", "overwrite", "jobs")}
    with (
        nullcontext() if progress.is_watched() else progress.logged(partial(print, end="", file=sys.stderr, flush=True))
    ):
        text = as_text(getattr(door, arguments.command)(given, **options))
    return text + (
        f"\nPlots and report: {Path(arguments.out).absolute() / 'report.html'}" if options.get("out") else ""
    )
