"""The table [estimate]."""

import math

from thermo_fd.inputs.case.schema import Table
from thermo_fd.inputs.case.settings.distributions import read_distribution, read_uncertain, require_ordered
from thermo_fd.model import limits
from thermo_fd.model.settings.estimate import EstimateSettings, Unknown

# A posterior's surrogates need their solves, however few draws are wanted.
_SOLVES_TO_LEARN = 16_000


def _gaussian_field(entry: Table, dimension: int | None) -> Unknown:
    for key in (key for key in ("nodes", "min", "max") if key in entry):
        entry.fail(key, "a field with a prior has no nodes and no bounds. A lognormal prior keeps it positive.")
    prior = read_uncertain(entry, "prior", dimension)
    if prior.covariance is None:
        entry.fail("prior", "a field's prior is normal or lognormal, and needs a correlation_length.")
    if prior.covariance.terms is not None:
        entry.fail("prior.terms", "a prior is used whole, so leave it out.")
    return Unknown(0.0 if prior.kind == "lognormal" else -math.inf, math.inf, prior=prior)


def read_estimate(root: Table, dimension: int | None) -> EstimateSettings:
    table = root.table(
        "estimate",
        (
            "parameters",
            "fields",
            "derived",
            "starts",
            "seed",
            "max_evaluations",
            "refine",
            "weight",
            "noise_levels",
            "posterior",
            "effective_draws",
            "max_draws",
            "max_rank",
        ),
    )
    unknowns = {}
    for group, keys in (("parameters", ("min", "max", "prior", "each")), ("fields", ("min", "max", "nodes", "prior"))):
        entries = table.table(group, None)
        for name in entries:
            entry, nodes = entries.table(name, keys), None
            lower, upper = entry.number("min", None), entry.number("max", None)
            lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
            require_ordered(entry, lower, upper)
            if name in unknowns:
                entries.fail(name, "it is also in [estimate.parameters].")
            if group == "fields" and "prior" in entry:
                unknowns[name] = _gaussian_field(entry, dimension)
                continue
            if group == "fields" and dimension:
                counts = entry.per_axis("nodes", dimension, [(21, 7, 4)[dimension - 1]] * dimension)
                nodes = tuple(entry.whole("nodes", count, 1, limits.FIELD_NODES) for count in counts)
                limits.require_at_most(math.prod(nodes), limits.FIELD_NODES, entry.key("nodes"), "nodes")
            unknowns[name] = Unknown(
                lower=lower,
                upper=upper,
                nodes=nodes,
                prior=read_distribution(entry, "prior") if "prior" in entry else None,
                each="each" in entry and entry.flag("each", False),
            )
    posterior, effective = (
        table.flag("posterior", False),
        table.integer("effective_draws", 800, 50, limits.EFFECTIVE_DRAWS),
    )
    fields = list(table.table("fields", None)) if "fields" in table else []
    on_grids = [name for name in fields if not unknowns[name].is_gaussian_field]
    if on_grids and len(on_grids) < len(fields):
        table.fail(f"fields.{on_grids[0]}", "another field has a prior, so give this one a prior too.")
    if posterior and on_grids:
        table.fail("posterior", f"it is for numbers alone, or fields with a prior. Give {on_grids[0]} a prior.")
    return EstimateSettings(
        unknowns=unknowns,
        derived=() if table.peek("derived") == [] else table.names("derived") or (),
        starts=table.integer("starts", 1, 1, limits.STARTS),
        seed=table.integer("seed", 0, 0, limits.SEED),
        max_evaluations=table.integer("max_evaluations", 100, 1, limits.EVALUATIONS),
        refine=table.flag("refine", True),
        regularisation=table.number("weight", None, above=0),
        level_for_each_file=table.text("noise_levels", "shared", ("shared", "each")) == "each",
        posterior=posterior,
        effective_draws=effective,
        max_draws=table.integer(
            "max_draws", min(_SOLVES_TO_LEARN + 20 * effective, limits.SAMPLES), 100, limits.SAMPLES
        ),
        max_rank=table.integer("max_rank", 500, 1, limits.RANK),
    )
