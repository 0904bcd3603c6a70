"""Sizes above real use, refused before time or memory is spent on them. docs/case-file.md lists them all."""

from thermo_fd.errors import InputError

CELLS = 20_000_000
STEPS = 10_000_000
SPECIES = 1_000
CLUSTER_SIZE = 10**15  # the sum of two is still a whole number in floating point
UNKNOWNS = 200_000_000
SAMPLES = 100_000
CHAOS_TERMS = 10_000
ROWS = 1_000_000
FIELD_NODES = 2_500
CASE_BYTES = 2**20
TABLE_BYTES = 50 * 2**20
UNPACKED_BYTES = 4 * TABLE_BYTES
LINE_CHARACTERS = 20_000
MESH_BYTES = 2 * 2**30
EXPRESSION_CHARACTERS = 50_000
EXPRESSION_CHARACTERS_OVER_SPECIES = 500_000
EXPRESSION_DEPTH = 60
EXPRESSION_PARTS = 60_000
DEPTH_WITH_DEFINITIONS = 200
FAMILIES = 100
WELLS = 100
EXPERIMENTS = 5_000
CURVE_TERMS = 200
GRADING = 30
REFINEMENTS = 30
STRETCH = 1e8
MODES = 100
ORDER = 20
EFFECTIVE_DRAWS = SAMPLES // 20
STARTS = 1_000
EVALUATIONS = 100_000
RANK = 10_000
JOBS = 1_024
RANKS_PER_SAMPLE = 1_000_000
SEED = 2**32 - 1  # the greatest that NumPy's older generators take


def require_at_most(count: float, limit: int, key: str, what: str) -> None:
    if not count <= limit:
        shown = f"{count:,.0f}" if count < 1e15 else "over 1e15"
        raise InputError(f"{key}: {shown} {what} is above the limit of {limit:,}.")
