"""The examples in the docs run, and the docs point at things that exist."""

import importlib
import re
import sys
import types

import pytest

import unfolded.receivers
from tests.conftest import ROOT
from unfolded import load_model
from unfolded.cli.launch import load_config
from unfolded.reports.page import read_record
from unfolded.reports.rows import read_results
from unfolded.text import read_yaml

PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("checkpoints/*.md"), *ROOT.glob("datasets/*.md")]


def run_example(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    exec(re.search(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1], vars(module))
    return module


def test_the_tutorial_learns(tmp_path, monkeypatch):
    example = run_example("docs/tutorial.md", tmp_path, monkeypatch)
    nmse = {row.method: row.estimate for row in example.rows if row.metric == "nmse_db" and not row.axis}
    assert nmse["learned"] < nmse["ISTA"] - 3
    assert isinstance(load_model(example.checkpoint), example.Ista)


def test_the_readme_example_locates_the_users(tmp_path, monkeypatch):
    assert run_example("README.md", tmp_path, monkeypatch).error.median() < 0.06


def test_the_ofdm_example_locates_with_one_ris(tmp_path, monkeypatch):
    assert run_example("docs/ofdm.md", tmp_path, monkeypatch).error.max() < 0.01


def test_the_calibration_example_locates_on_a_bad_site(tmp_path, monkeypatch):
    assert run_example("docs/calibration.md", tmp_path, monkeypatch).error.median() < 0.04


def test_the_example_of_learned_phases_locates_the_users(tmp_path, monkeypatch):
    assert run_example("docs/design.md", tmp_path, monkeypatch).error.median() < 0.015


def test_the_example_of_a_users_method_is_scored(tmp_path, monkeypatch):
    nmse = {
        row.method: row.estimate
        for row in run_example("docs/extending.md", tmp_path, monkeypatch).rows
        if row.metric == "nmse_db"
    }
    assert nmse["UAMP-SBL"] < -20 < nmse["mine"] < 0


def test_every_public_name_has_a_docstring_and_the_citation_has_the_version():
    public = [getattr(module, name) for module in (unfolded, unfolded.receivers) for name in module.__all__]
    assert [x.__name__ for x in public if not x.__doc__ or x.__doc__.startswith(f"{x.__name__}(")] == []
    assert read_yaml(ROOT / "CITATION.cff")["version"] == unfolded.__version__


def test_imports_point_one_way():
    tiers = [
        "solvers",
        "system",
        "receivers design data",
        "calibration diagnosis",
        "tasks",
        "reports",
        "training evaluation",
        "cli",
    ]
    tier = {package: number for number, packages in enumerate(tiers) for package in packages.split()}
    for package in tier:
        source = "".join(path.read_text() for path in (ROOT / "unfolded" / package).rglob("*.py"))
        used = set(re.findall(r"from unfolded\.(\w+)", source)) & set(tier) - {package}
        assert {name for name in used if tier[name] >= tier[package]} <= ({"data"} if package == "design" else set())


def test_the_testbed_example_locates_its_user(tmp_path, monkeypatch):
    example = run_example("docs/sites.md", tmp_path, monkeypatch)
    found = example.estimate
    assert found.reliable.all() and found.misfit_db < 1 and abs(found.frequency_offset - 0.2) < 0.01
    assert abs(found.positions.numpy() - example.user).max() < 0.05


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    targets = re.findall(r'(?:\]\(|src=")([^)#"]+)', page.read_text())
    assert [target for target in targets if "://" not in target and not (page.parent / target).exists()] == []


def test_the_table_of_equations_names_real_functions():
    names = re.findall(r"`((?:solvers|system|receivers|tasks)\.[\w.]+):([\w.]+)`", (ROOT / "docs/paper.md").read_text())
    assert len(names) > 20
    for module, path in names:
        found = importlib.import_module(f"unfolded.{module}")
        for name in path.split("."):
            found = getattr(found, name)


@pytest.mark.parametrize("name", load_config("evaluate", ["experiment=all"])["experiments"])
def test_the_published_results_cover_the_experiment(name):
    config, folder = load_config("evaluate", [f"experiment={name}"]), ROOT / "docs/results"
    (plan,) = (run["plan"] for run in read_record(folder)["runs"] if run["plan"]["name"] == name)
    rows = [row for row in read_results(folder / "results.csv") if row.experiment == name]
    points = [(axis, str(value)) for axis, values in config["sweep"].items() for value in values or ()]
    measured = {(row.method, row.axis, row.value) for row in rows if row.trials == plan["trials"]}
    assert {(method, *point) for method in config["methods"] for point in points} <= measured
    assert points and plan["split"] == "test"
