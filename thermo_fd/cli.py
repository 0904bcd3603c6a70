"""The thermo-fd command. Exit status: 0 done, 1 the computation failed, 2 bad input, 130 interrupted."""

import argparse
import os
import re
import sys
import time
import warnings
from collections.abc import Sequence

from thermo_fd.errors import ComputationError, InputError, ResultWarning
from thermo_fd.launcher import NoCompilerError, mpi, world_position
from thermo_fd.markup import printable
from thermo_fd.version import VERSION

_COMMANDS = {
    "run": "solve the case",
    "sensitivity": "exact gradients of the quantities",
    "converge": "the a priori error bound and its constants",
    "uq": "propagate uncertain data through the quantities and the bound",
    "estimate": "fit coefficients to measurements",
    "check": "validate a case without solving, and show its size and dimensionless numbers",
}
_SECONDS_FOR_OTHER_RANKS = 20


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "thermo-fd",
        description="Colloids that diffuse, aggregate and deposit under temperature gradients.",
        epilog="To begin: thermo-fd example coupled && thermo-fd run coupled.toml --out results",
    )
    parser.add_argument("--version", action="version", version=f"thermo-fd {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".")
        command.add_argument("case", metavar="CASE.toml")
        command.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="a dotted key and a TOML value: 'mesh.cells=[32,32]'",
        )
        if name != "check":
            command.add_argument("--out", required=True, metavar="DIR", help="the folder for the result")
            command.add_argument("--overwrite", action="store_true", help="replace a finished result in that folder")
        if name in ("uq", "estimate"):
            command.add_argument(
                "--jobs", type=int, default=1, metavar="N", help="use N processes for the samples or the experiments"
            )
    purpose = "rank fits of the same data"
    compare = commands.add_parser("compare", help=purpose, description=purpose.capitalize() + ".")
    compare.add_argument("folders", nargs="+", metavar="FOLDER", help="the results of estimate")
    compare.add_argument("--out", metavar="DIR", help="a folder for the ranking and its report")
    compare.add_argument("--overwrite", action="store_true", help="replace a finished result in that folder")
    example = commands.add_parser("example", help="list the shipped cases, or write one out")
    example.add_argument("name", nargs="?", metavar="NAME")
    example.add_argument("--out", default=".", metavar="DIR", help="a folder, or a file name that ends in .toml")
    example.add_argument("--overwrite", action="store_true", help="replace a file that differs")
    return parser


def _say(prefix: str, message: object) -> None:
    print(f"{prefix}: {printable(str(message))}", file=sys.stderr, flush=True)


def _fail(message: object, status: int) -> int:
    """The first rank speaks for all. A rank that failed alone must stop the others, or they would hang."""
    rank, size = world_position()
    if rank == 0:
        _say("error", message)
    if size > 1:
        world = mpi().COMM_WORLD
        everyone, deadline = world.Ibarrier(), time.monotonic() + _SECONDS_FOR_OTHER_RANKS
        while not everyone.Test():
            if time.monotonic() > deadline:
                _say(f"error on rank {rank}", message)
                world.Abort(status)
            time.sleep(0.01)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if argv is None:
        del sys.argv[1:]  # PETSc would read them as its own options
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    kept = (
        f" What was done is kept in {arguments.out}."
        if arguments.command not in ("check", "example", "compare")
        else ""
    )
    with warnings.catch_warnings():
        warnings.simplefilter("always", ResultWarning)
        warnings.showwarning = lambda message, *_: _say("warning", message)  # type: ignore[assignment]
        try:
            from thermo_fd.commands.terminal import execute  # --help and --version need no NumPy

            text = execute(arguments)
        except InputError as error:
            return _fail(error, 2)
        except NoCompilerError as error:
            return _fail(error, 1)
        except ComputationError as error:
            return _fail(f"{error}{kept}", 1)
        except KeyboardInterrupt:
            return _fail(f"interrupted.{kept}", 130)
        except MemoryError:
            return _fail("out of memory. Use a coarser mesh, more ranks, or a lower solver.memory_mib.", 1)
        except OSError as error:
            return _fail(re.sub(r"^\[Errno \w+\] ", "", str(error)), 1)
    try:
        if world_position()[0] == 0:
            print(text, flush=True)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
