"""A comparison of fits in words and a table."""

from thermo_fd.markup import Items, Shown, Table, rough
from thermo_fd.report.labels import Labels
from thermo_fd.results.record import Record

# By the usual reading of Akaike's criterion, a model this close to the best is about as well supported.
_CLOSE = 2


def ranking_digest(result: Record, labels: Labels) -> Items:
    best, *others = result["ranking"]
    if close := [fit["name"] for fit in others if fit["delta_aicc"] < _CLOSE]:
        yield f"{best['name']} ranks first, but the data cannot tell it from {' or '.join(close)}."
    else:
        yield f"{best['name']} ranks first, with {best['weight']:.0%} of the weight."
    rows = [
        (
            fit["name"],
            ", ".join(fit["estimated"]),
            *(Shown(f"{fit[key]:.1f}", {"": fit[key]}) for key in ("aicc", "delta_aicc")),
            rough(fit["weight"], 2),
            rough(fit["ssr"], 4),
            fit["converged"],
        )
        for fit in result["ranking"]
    ]
    yield Table(
        "Ranking", ("fit", "estimated", "AICc", "above the best", "weight", "sum of squares", "converged"), rows
    )
