"""The table [estimate]."""

import math

from thermo_fd.inputs.case.schema import Table
from thermo_fd.inputs.case.settings.distributions import read_distribution, require_ordered
from thermo_fd.model import limits
from thermo_fd.model.settings.estimate import EstimateSettings, Unknown

# A posterior's surrogates need their solves, however few draws are wanted.
_SOLVES_TO_LEARN = 16_000


def read_estimate(root: Table, dimension: int | None) -> EstimateSettings:
    table = root.table(
        "estimate",
        (
            "parameters",
            "fields",
            "starts",
            "seed",
            "max_evaluations",
            "refine",
            "weight",
            "noise_levels",
            "posterior",
            "effective_draws",
            "max_draws",
        ),
    )
    unknowns = {}
    for group, keys in (("parameters", ("min", "max", "prior")), ("fields", ("min", "max", "nodes"))):
        entries = table.table(group, None)
        for name in entries:
            entry, nodes = entries.table(name, keys), None
            lower, upper = entry.number("min", None), entry.number("max", None)
            lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
            require_ordered(entry, lower, upper)
            if name in unknowns:
                entries.fail(name, "it is also in [estimate.parameters].")
            if group == "fields" and dimension:
                counts = entry.per_axis("nodes", dimension, [(21, 7, 4)[dimension - 1]] * dimension)
                nodes = tuple(entry.whole("nodes", count, 1, limits.FIELD_NODES) for count in counts)
                limits.require_at_most(math.prod(nodes), limits.FIELD_NODES, entry.key("nodes"), "nodes")
            unknowns[name] = Unknown(
                lower, upper, nodes, read_distribution(entry, "prior") if "prior" in entry else None
            )
    posterior, effective = (
        table.flag("posterior", False),
        table.integer("effective_draws", 800, 50, limits.SAMPLES // 20),
    )
    if posterior and "fields" in table and list(table.table("fields", None)):
        table.fail("posterior", "it is for numbers alone. Leave out [estimate.fields].")
    return EstimateSettings(
        unknowns=unknowns,
        starts=table.integer("starts", 1, 1, 1000),
        seed=table.integer("seed", 0, 0, limits.SEED),
        max_evaluations=table.integer("max_evaluations", 100, 1, 10**5),
        refine=table.flag("refine", True),
        regularisation=table.number("weight", None, above=0),
        level_for_each_file=table.text("noise_levels", "shared", ("shared", "each")) == "each",
        posterior=posterior,
        effective_draws=effective,
        max_draws=table.integer(
            "max_draws", min(_SOLVES_TO_LEARN + 20 * effective, limits.SAMPLES), 100, limits.SAMPLES
        ),
    )
