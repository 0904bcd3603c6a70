"""The doubts that a sweep takes over: from the fit that it draws on, and from its own samples."""

import json
import shutil

import numpy as np
import pytest
from support import changed, fault, said

import thermo_fd
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.report.digest import as_text


@pytest.fixture(scope="module")
def misfit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("misfit")
    case = fault("misfit", estimate__posterior=False, estimate__refine=False, time__step=0.05)
    thermo_fd.estimate(case, folder)
    return changed(case, parameters__length=20.0, mesh__cells=[240], time__end=20.0, uq__samples=12), folder


def predicted(misfit, folder, edit, out=None):
    """From a copy of the fit, whose summary has been edited."""
    summary = json.loads((shutil.copytree(misfit[1], folder / "fit") / "summary.json").read_text())
    for estimate in summary["estimates"].values():
        estimate["far_from_normal"] = False  # so that no posterior is sampled on the way
    edit(summary)
    (folder / "fit" / "summary.json").write_text(json.dumps(summary))
    return thermo_fd.uq(changed(misfit[0], uq__fit=folder / "fit"), out)


def carried(result):
    return [doubt for doubt in result.doubts if doubt.key == "uq.fit"]


def test_a_wrong_model_is_doubted_in_its_prediction(misfit, tmp_path):
    result = predicted(misfit, tmp_path, lambda summary: None, out=tmp_path)
    assert said(result, "uq.fit: ", "the model or the std is wrong") and Kind.MISFIT in [
        d.kind for d in carried(result)
    ]
    note = result["error_budget_note"]
    assert "model is right" in note and note in as_text(result) and note in (tmp_path / "report.html").read_text()


def test_doubts_are_carried_by_their_kind_whatever_their_words(misfit, tmp_path):
    harmless = [
        Doubt(Kind.UNUSED, "parameters.spare", "a"),
        Doubt(Kind.FILES, "--out", "b"),
        Doubt(Kind.UNDETERMINED, "estimate.parameters.A1", "c"),
    ]
    others = [Doubt(kind, "estimate", f"{kind}?") for kind in Kind if kind not in (Kind.FILES, Kind.BOUND)]
    others.append(Doubt(Kind.UNDETERMINED, "estimate.parameters.B1", "d"))

    def edit(summary):
        summary["warnings"] = [doubt.text for doubt in harmless + others]
        summary["doubts"] = [doubt._asdict() for doubt in harmless + others]
        summary["estimates"]["B1"]["no_limit"] = ["upper"]

    found = carried(predicted(misfit, tmp_path, edit))
    assert [(d.kind, d.text) for d in found] == [(d.kind, f"uq.fit: {d.text}") for d in others]


def test_all_the_warnings_of_an_earlier_release_are_carried(misfit, tmp_path):
    found = carried(predicted(misfit, tmp_path, lambda summary: summary.pop("doubts")))
    assert found and [d.text for d in found] == [f"uq.fit: {w}" for w in thermo_fd.load_result(misfit[1]).warnings]


def test_doubts_outlive_a_posterior_that_is_sampled_on_the_way(misfit, tmp_path):
    def edit(summary):
        summary["estimates"]["A1"]["far_from_normal"] = True
        summary["warnings"].append("Only the stored fit said this.")
        summary["case"]["estimate"] |= {"effective_draws": 100}

    result = predicted(misfit, tmp_path, edit)
    assert result["fit_draws"] == "posterior" and said(result, "Only the stored fit")
    assert len(said(result, "the model or the std is wrong")) == 1


def test_samples_are_warned_of_once_for_each_kind_and_key_and_older_ones_are_reused(tmp_path):
    wide = {"D1": {"distribution": "lognormal", "median": 0.01, "sigma": 0.8}}
    case = fault("uq_moments", uncertain=wide, uq__samples=24)
    (doubt,) = (d for d in thermo_fd.uq(case, tmp_path).doubts if "of the inputs" in d.text)
    assert (doubt.kind, doubt.key) == (Kind.RESOLUTION, "mesh")
    for path in (tmp_path / "samples").glob("*/*.npz"):
        np.savez(path, **{name: a for name, a in dict(np.load(path)).items() if not name.startswith("warning_")})
    again = thermo_fd.uq(case, tmp_path, overwrite=True)
    assert again["samples"]["reused"] == 24 and said(again, "of the inputs") == [doubt.text]
