"""Fields with a Gaussian prior, in words and a small table."""

from thermo_fd.markup import Items, Table, rough
from thermo_fd.report.labels import Labels
from thermo_fd.results.record import Record


def field_digest(result: Record, labels: Labels) -> Items:
    fields = result["gaussian_fields"]
    for name, found in fields.items():
        low, high = found["range"]
        text = f"The most probable {labels.name(name)} runs from {low:.3g} to {high:.3g}{labels.unit(name)}."
        if "learnt" in found:
            text += f" The data fix {found['learnt']:.1f} numbers in it"
            text += f", and remove {found['variance_removed']:z.0%} of the prior's variance."
        yield text
    if "hessian" not in result:
        return
    if (check := result.summary.get("gaussian_check")) and "posterior" not in result:
        verdict = "holds" if check["holds"] else "may mislead"
        yield f"By {check['solves']} true solves, the Gaussian approximation {verdict}."
    header = ("field", "vertices", "least", "greatest", "numbers fixed", "share of variance removed")
    rows = [
        (labels(name), f["vertices"], *map(rough, [*f["range"], f["learnt"], f["variance_removed"]]))
        for name, f in fields.items()
    ]
    yield Table("Fields", header, rows)
    work = [(f"{kind} solves", count) for kind, count in result["solves_by_kind"].items()]
    yield Table("Work", ("entry", "value"), [*work, ("rank of the Hessian", result["hessian"]["rank"])], brief=False)
