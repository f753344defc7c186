"""The examples in the docs run, and the docs point at things that exist."""

import importlib
import re
import shlex
import sys
import types
from pathlib import Path

import pytest

import unfolded.receivers
from tests.conftest import ROOT
from unfolded import load_model
from unfolded.cli import evaluate
from unfolded.cli.command_line import read_command_line
from unfolded.cli.launch import load_config
from unfolded.reports.page import read_record
from unfolded.reports.rows import read_results
from unfolded.support.text import read_yaml

PAGES = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("checkpoints/*.md"), *ROOT.glob("datasets/*.md")]
# For each page with Python in it, what must hold of its variables once all its blocks have run.
OUTCOMES = {
    "README.md": lambda page: (
        page.error.median() < 0.06 and page.task.score(page.frames, page.result)["nmse"].mean() < 0.05
    ),
    "docs/solvers.md": lambda page: page.error < 0.01 and page.own_error < 0.01,
    "docs/scma.md": lambda page: (
        page.ber["ML"] < page.ber["EPA"] < 0.01
        and next(x for x in page.rows if x.versus and x.metric == "ber").difference_high < 0
    ),
    "docs/start.md": lambda page: page.error.median() < 0.06 and page.nmse < 1e-5,
    "docs/receivers.md": lambda page: page.told_the_region.acquire.use_region,
    "docs/training.md": lambda page: nmse_of(page)["trained"] < nmse_of(page)["converged"] - 1,
    "docs/tutorial.md": lambda page: (
        nmse_of(page)["learned"] < nmse_of(page)["ISTA"] - 3
        and isinstance(load_model(page.checkpoint), page.Ista)
        and all(solves(page.model, page.task.replace(is_complex=True, frames_per_matrix=count)) for count in (1, 5))
    ),
    "docs/priors.md": lambda page: page.nmse.mean() < 10**-1.5,
    "docs/pilots.md": lambda page: (page.estimate - page.h).abs().square().mean() < 10**-2.5,
    "docs/measurements.md": lambda page: page.nmse < 0.1 and page.model.prior.trust > 0.5,
    "docs/design.md": lambda page: page.error.median() < 0.015,
    "docs/extending.md": lambda page: (
        nmse_of(page)["UAMP-SBL"] < -20 < nmse_of(page)["mine"] < 0 and page.error.median() < 0.1
    ),
    "docs/captures.md": lambda page: (
        page.estimate.reliable.all()
        and page.estimate.misfit_db < 1
        and abs(page.estimate.frequency_offset - 0.2) < 0.01
        and abs(page.estimate.positions.numpy() - page.user).max() < 0.05
    ),
    "docs/diagnosis.md": lambda page: [x.cause for x in page.diagnosis] == ["conjugate"] and page.error.median() < 0.1,
    "docs/ofdm.md": lambda page: page.error.max() < 0.01,
    "docs/calibration.md": lambda page: page.error.median() < 0.04,
    "docs/tracking.md": lambda page: (
        page.error[10:].median() < 0.03 and page.guided.uses_prior.float().mean() > 0.9 and page.is_right.all()
    ),
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    """The words of each of our commands in the page's shell blocks."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True) for line in lines if line.startswith("unfolded-")]


def solves(model, task):
    batch = task.frames(5)
    return task.score(batch, model(*batch.inputs))["nmse"].mean() < 0.2


def nmse_of(page):
    return {row.method: row.estimate for row in page.rows if row.metric == "nmse_db" and not row.axis}


@pytest.mark.slow
@pytest.mark.parametrize("name", OUTCOMES)
def test_a_pages_python_runs_and_its_commands_take_the_files_that_it_wrote(name, command, monkeypatch):
    page = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", page)
    exec("\n".join(blocks(ROOT / name, "python")), vars(page))
    assert OUTCOMES[name](page)
    written = {f"input={path.name}" for path in Path().glob("*.npz")}
    for _, *options in commands(ROOT / name):
        if written.intersection(options):
            command(evaluate, *options)
            assert any(Path(options[-1].removeprefix("output_dir=")).glob("*.npz"))


def test_all_python_is_run_but_that_which_needs_sionna():
    with_python = {str(page.relative_to(ROOT)) for page in PAGES if blocks(page, "python")}
    assert with_python == {*OUTCOMES, "datasets/README.md"}


@pytest.mark.parametrize("page", [*filter(commands, PAGES)], ids=lambda page: str(page.relative_to(ROOT)))
def test_the_options_of_a_pages_commands_exist(page):
    for program, *options in commands(page):
        # Sweeps and the reader's own files are covered by the tests of those features.
        if not any(option.startswith(("launcher=", "scenario.file=")) or "NAME" in option for option in options):
            known = [option for option in options if not option.startswith("imports=")]
            assert len(read_command_line(program.removeprefix("unfolded-"), known).overrides) >= len(known)


@pytest.fixture
def generate(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs")
    return importlib.import_module("generate")


def test_the_generated_pages_are_current_and_explain_every_option(generate):
    for path, text in generate.pages().items():
        assert path.read_text(encoding="utf-8") == text, "Run python docs/generate.py."
    assert "|  |" not in (ROOT / "docs/options.md").read_text()


def test_every_figure_is_shown_and_has_its_source():
    sources = read_yaml(ROOT / "docs/results/sources.yaml")
    drawn = {name for entry in sources["files"].values() for name in entry.get("figures", ())}
    shown = set(re.findall(r"figures/(\w+)\.png", "".join(page.read_text() for page in PAGES)))
    assert {path.stem for path in ROOT.glob("docs/figures/*.png")} == shown == drawn | set(sources["pictures"])
    assert all((ROOT / "docs/results" / name).exists() for name in sources["files"])


def test_every_public_name_has_a_docstring_and_the_citation_has_the_version():
    public = [getattr(module, name) for module in (unfolded, unfolded.receivers) for name in module.__all__]
    assert [x.__name__ for x in public if not x.__doc__ or x.__doc__.startswith(f"{x.__name__}(")] == []
    assert read_yaml(ROOT / "CITATION.cff")["version"] == unfolded.__version__


def test_imports_point_one_way():
    tiers = [
        "support",
        "solvers",
        "system",
        "receivers design data",
        "calibration diagnosis",
        "tasks",
        "reports",
        "training evaluation",
        "evaluating",
        "cli",
    ]
    tier = {package: number for number, packages in enumerate(tiers) for package in packages.split()}
    for package in tier:
        source = "".join(path.read_text() for path in (ROOT / "unfolded" / package).rglob("*.py"))
        used = set(re.findall(r"from unfolded\.(\w+)", source)) & set(tier) - {package}
        assert {name for name in used if tier[name] >= tier[package]} <= ({"data"} if package == "design" else set())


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
