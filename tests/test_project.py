"""The layers, the docs' examples, the studies and the packaging."""

import ast
import doctest
import graphlib
import itertools
import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import ROOT, python

import thermo_fd
from thermo_fd.cli import main

LAYERS = [
    "version",
    "doubts",
    "errors",
    "files",
    "markup",
    "launcher",
    "progress",
    "arrays",
    "model",
    "fem",
    "physics",
    "stepping",
    "workbench",
    "inputs",
    "analysis",
    "results",
    "report",
    "simulation",
    "commands",
    "cli",
    "__main__",
    "__init__",
]
SOLVER = ("arrays", "fem", "physics", "stepping")
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "thermo_fd").rglob("*.py")
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    for path in (ROOT / "thermo_fd").rglob("*.py"):
        layer = path.relative_to(ROOT / "thermo_fd").parts[0].removesuffix(".py")
        for package, target, *_ in (f"{name}.".split(".") for name in imports(path)):
            if package == "thermo_fd":
                assert LAYERS.index(target) <= LAYERS.index(layer), f"{path} imports {target}"
                assert (layer, target) != ("model", "arrays"), f"{path}: reading a case must import no solver"
            if package in ("firedrake", "ufl", "pyadjoint", "petsc4py") or (
                package == "thermo_fd" and target in SOLVER
            ):
                assert layer in (*SOLVER, "workbench", "simulation"), f"{path} goes round the Workbench"
            assert layer != "arrays" or package not in ("firedrake", "petsc4py", "mpi4py"), f"{path} knows of meshes"


def own_imports(module):
    """Wherever they stand, be it in a function or under TYPE_CHECKING."""
    names = (name if name in MODULES else name.rpartition(".")[0] for name in imports(MODULES[module]))
    return {name for name in names if name in MODULES}


def test_no_modules_import_each_other_in_a_ring():
    graphlib.TopologicalSorter({module: own_imports(module) for module in MODULES}).prepare()


def test_a_report_needs_only_the_record():
    reached = {module for module in MODULES if module.startswith("thermo_fd.report")}
    while more := set().union(*map(own_imports, reached)) - reached:
        reached |= more
    assert not [module for module in reached if module.split(".")[1] in ("analysis", "workbench", "inputs", *SOLVER)]


def test_few_imports_stand_inside_functions():
    nodes = (node for path in MODULES.values() for node in ast.walk(ast.parse(path.read_text())))
    inside = {inner for node in nodes if isinstance(node, ast.FunctionDef) for inner in ast.walk(node)}
    assert sum(isinstance(node, ast.Import | ast.ImportFrom) for node in inside) <= 25


def differ_by_a_letter(first, second):
    short, long = sorted((first, second), key=len)
    if len(short) == len(long):
        return sum(a != b for a, b in zip(short, long, strict=True)) == 1
    return any(long[:k] + long[k + 1 :] == short for k in range(len(long)))


def test_no_two_modules_in_a_folder_differ_by_a_letter():
    assert differ_by_a_letter("result", "results") and differ_by_a_letter("mesh", "mash")
    pairs = itertools.combinations((module.rpartition(".") for module in MODULES), 2)
    assert not [(a, b) for a, b in pairs if a[0] == b[0] and differ_by_a_letter(a[2], b[2])]


def test_each_folder_is_small_and_says_its_job():
    for folder in {path.parent for path in (ROOT / "thermo_fd").rglob("*.py")}:
        assert len(list(folder.glob("*.py"))) <= 12, folder
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text())), folder


def test_the_public_names_exist_and_are_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    for name in set(thermo_fd.__all__) - {"__version__"}:
        assert getattr(thermo_fd, name).__doc__
        assert f"`{name}" in page


@pytest.mark.parametrize("name", sorted(set(thermo_fd.__all__) - {"__version__"}))
def test_the_examples_in_the_public_docstrings_work(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public, runner = getattr(thermo_fd, name), doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    found = doctest.DocTestFinder(exclude_empty=False).find(public, name, globs={"thermo_fd": thermo_fd})
    assert not sum(runner.run(test).failed for test in found)
    assert found[0].examples
    assert name == "Case" or all(test.docstring for test in found if "._" not in test.name)  # its methods are private


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_and_links_in_the_docs_work(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(), {}
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "py":  # an extract of the package
            source = "".join(path.read_text() for path in (ROOT / "thermo_fd").rglob("*.py"))
            assert " ".join(code.split()) in " ".join(source.split())
        elif language == "python":
            exec(code, namespace)
        elif language == "toml" and (name := re.match(r"# (\w+\.toml)\n", code)):
            (tmp_path / name[1]).write_text(code)
        elif language == "toml":
            example = thermo_fd.example("column" if page.stem in ("estimation", "data-files") else "coupled")
            base = tmp_path / "tracer.toml" if page.stem == "hydrus" else example
            thermo_fd.check(thermo_fd.load_case(base, tomllib.loads(code)))
        else:
            for line in (line for line in code.splitlines() if line.startswith("thermo-fd")):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line
    for result, name in re.findall(r"figures/(\w+)-(\w+)\.png", text):
        assert (tmp_path / "results" / result / f"{name}.png").exists() or name in FINDINGS


def study(name, folder, monkeypatch, *arguments):
    """Runs it in quick mode, checks its figure, and returns its table."""
    path = ROOT / "studies" / f"{name}.py"
    assert not any(module.startswith("thermo_fd.") for module in imports(path))
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(folder), *map(str, arguments)])
    figure = runpy.run_path(str(path))["figure"]
    assert all(axes.get_xlabel() and axes.get_ylabel() and axes.has_data() for axes in figure.axes)
    assert (folder / f"{name}.png").exists()
    plt.close(figure)
    return np.genfromtxt(folder / f"{name}.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")


FINDINGS = {
    "convergence": lambda t: np.allclose(t["order_h"], 2, atol=0.1) and np.allclose(t["order_tau"], 1, atol=0.1),
    "sensitivity": lambda t: t["parameter"][0] == "loading" and (t["gradient"][t["parameter"] == "B1"] < 0).all(),
    "inverse": lambda t: (np.abs(t["value"] - [0.5, 0.4, 0.1]) < 3 * t["std"]).all(),
    "uq_sweep": lambda t: t["data_part"][1] < t["q05"][1] < t["q95"][1] < t["q05"][0],
    "coupling": lambda t: (np.diff(t["deposit"][t["varied"] == "strength"]) < 0).all(),
    "bound_coverage": lambda t: (
        (t["error"] <= t["bound"]).all() and abs(t["surrogate_q95"][0] / t["bound"].max() - 1) < 0.05
    ),
    "interval_coverage": lambda t: t["covered"].sum() >= 0.75 * t["fits"].sum(),
    "wide_inputs": lambda t: t["moments"].max() < 0.02 and t["quantiles"].max() < 0.06 and not t["poor"].any(),
    "error_coverage": lambda t: np.mean(t["stated"] >= t["true"]) >= 0.95 and np.median(t["stated"] / t["true"]) < 3,
    "model_ranking": lambda t: t["model"][0] == t["data"][0] and t["delta_aicc"][1] > 10,
    "next_measurement": lambda t: t["reading"][0].startswith("v1") and t["spread_left"][0] < 0.8 < t["spread_left"][-1],
    "darcy_lens": lambda t: t["by_lens"] > 0 and t["taylor_rate"] >= 1.9,
    "random_cases": lambda t: (
        t["imbalance"].max() < 1
        and max(t["tracer"].max(), t["units"].max()) < 1e-8
        and t["covered"].sum() >= 0.9 * t["quantities"].sum()
    ),
    "posterior_agreement": lambda t: t["converged"].all() and t["distance"].max() < 0.08,
    "field_posterior": lambda t: t["off"].max() < 0.15 and not t["warned"].any(),
    "well_field": lambda t: (
        t["std"][1] < t["std"][0] and abs(t["mean"][1] - t["true"][1]) < abs(t["mean"][0] - t["true"][0])
    ),
    "pore_cell": lambda t: np.allclose(t["cell_integral"], t["published"], rtol=0.002),
}


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "studies").glob("*.py")))
def test_each_study_finds_what_it_should(name, tmp_path, monkeypatch):
    table = study(name, tmp_path, monkeypatch)
    assert FINDINGS[name](table), table


def test_the_inverse_study_reads_a_users_file(tmp_path, monkeypatch):
    rows = thermo_fd.example("column").with_name("column_synthetic.csv").read_text().splitlines()[2::2]
    (tmp_path / "mine.csv").write_text("\n".join(["T;C", *(row.replace(",", ";") for row in rows)]))
    table = study("inverse", tmp_path, monkeypatch, "--data", tmp_path / "mine.csv", "--time", "T", "--measured", "C")
    assert FINDINGS["inverse"](table)
    assert thermo_fd.load_result(tmp_path / "fit")["observations"][0]["rows"] == 20


def test_this_checkout_is_the_one_under_test():
    assert thermo_fd.__file__ == str(ROOT.resolve() / "thermo_fd" / "__init__.py")


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_an_example_away_from_the_checkout(source, tmp_path):
    copy, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "thermo_fd", copy / "thermo_fd", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    if source == "wheel":
        python("-m", "pip", "wheel", *offline, "-w", tmp_path, copy)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
        for arguments in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "Copy"]):
            subprocess.run(["git", *arguments], cwd=copy, check=True)
        requirement = f"git+{copy.as_uri()}"
    python("-m", "pip", "install", *offline, "--target", site, requirement)
    shutil.rmtree(copy)
    assert python("-c", "import thermo_fd; print(thermo_fd.__file__)", cwd=site).stdout.startswith(str(site))
    assert (site / "bin" / "thermo-fd").exists()
    python("-m", "thermo_fd", "example", "column", "--out", tmp_path, cwd=site)
    python("-m", "thermo_fd", "run", tmp_path / "column.toml", "--out", tmp_path / "out", cwd=site)
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["quantities"]["retained"] > 0
