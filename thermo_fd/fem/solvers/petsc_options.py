"""The PETSc options of a linear solve: our defaults for each method, under the user's own."""

import itertools
import re
import sys
from collections.abc import Mapping

from firedrake.petsc import PETSc

from thermo_fd.errors import InputError

# The value of one of these names a viewer, so they are switched on by having no value, and off by being absent.
_REPORTING = re.compile("monitor|view|converged_(reason|rate)")
# PETSc's own LU is the faster, but it does not pivot and has no parallel form.
DIRECT = ("direct", "pivoting")
_prefixes = (f"thermo_fd_{number}_" for number in itertools.count())

# PETSc takes a script's own --flags for its options, and would list them as unused at exit.
for _argument in sys.argv[1:]:
    if re.fullmatch(r"--[\w-]+", _argument):
        PETSc.Options().hasName(_argument)

Options = Mapping[str, str | float | bool]


def _direct(pivoting: bool) -> Options:
    return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps" if pivoting else "petsc"}


def _incomplete(parallel: bool, dimension: int, fill: str = "") -> Options:
    serial: Options = {"pc_type": "ilu", "pc_factor_levels": int(fill or dimension < 3)}
    if not parallel:
        return serial
    # Without the overlap and the reordering, the cut between two ranks doubles the iteration count.
    blocks: Options = {**serial, "pc_factor_mat_ordering_type": "rcm"}
    return {"pc_type": "asm", "pc_asm_overlap": 4 if dimension < 3 else 1, **_prefixed("sub_", blocks)}


def _prefixed(prefix: str, options: Options) -> Options:
    return {prefix + key: value for key, value in options.items()}


def _default_options(method: str, parallel: bool, dimension: int) -> Options:
    if method in DIRECT:
        return _direct(parallel or method == "pivoting")
    # The flexible variant keeps its preconditioned vectors, which saves one of about four applications.
    krylov: Options = {"ksp_type": "fgmres", "ksp_max_it": 600}
    if method == "kept lu":
        return {**krylov, "pc_type": "lu"}
    if method != "multigrid":
        return {**krylov, **_incomplete(parallel, dimension, method.removeprefix("ilu"))}
    # One pass from coarse to fine: with a mass term in the matrix, that beats a V-cycle.
    cycle: Options = {"pc_type": "gamg", "pc_mg_type": "kaskade", "pc_gamg_reuse_interpolation": False}
    smoother: Options = {"ksp_type": "richardson", "ksp_max_it": 1, **_incomplete(parallel, dimension)}
    return {**krylov, **cycle, **_prefixed("mg_levels_", smoother)}


def refusal(error: PETSc.Error) -> InputError:
    cause = " ".join(line.split("]", 1)[-1].strip() for line in str(error).splitlines()[-2:])
    return InputError(f"solver.petsc: PETSc refused these options. {cause}")


def configured_ksp(matrix: PETSc.Mat, method: str, dimension: int, options: Options) -> PETSc.KSP:
    """`method` is direct, pivoting, kept lu, multigrid or ilu with perhaps a fill level. `options` overrule it."""
    if options.get("ksp_type") == "preonly" or options.get("pc_type") in ("lu", "cholesky"):
        method = "direct"
    elif "pc_type" in options or (method == "direct" and options.keys() & {"ksp_type", "ksp_pc_side"}):
        method = "ilu"
    defaults = dict(_default_options(method, matrix.comm.size > 1, dimension))
    if method != "direct" and options.keys() & {"ksp_pc_side", "ksp_norm_type"}:
        defaults["ksp_type"] = "gmres"  # the flexible variant preconditions only on the right
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(next(_prefixes))
    database = PETSc.Options(ksp.getOptionsPrefix())
    for key, value in {**defaults, **options}.items():
        if not (isinstance(value, bool) and _REPORTING.search(key)):
            database[key] = value
        elif value:
            database[key] = ""
        if key not in options:
            database.hasName(key)  # marks it as used, or PETSc would list it at exit
    ksp.setOperators(matrix)
    try:
        ksp.setFromOptions()
    except PETSc.Error as error:
        raise refusal(error) from None
    return ksp
