"""The LaTeX table, the parameter counts, and what legends and axes say."""

import re
import shutil
import subprocess

import pytest
import torch
from torch import nn

import unfolded
from tests.conftest import ROOT
from unfolded import InputError, UampSbl, make_receiver, make_task
from unfolded.reports.latex import _number, escape
from unfolded.reports.merge import merge
from unfolded.reports.methods import model_facts
from unfolded.reports.page import redraw
from unfolded.reports.rows import Row
from unfolded.tasks import TASKS

TASK = make_task("sparse", rows=12, columns=20, frames_per_matrix=4)
AWKWARD = ["50% of $x_1$ & {y}^2 ~ #1", "[a] \\input{x} <b> | -- `c`\nd", "*é"]


class Named(UampSbl):
    algorithm = "Ours"


def run(folder, **options):
    methods = {"unfolded": Named(2).unfold(), **{label: UampSbl(1) for label in AWKWARD}}
    return unfolded.evaluate(methods, TASK, folder, name="a_b", trials=4, sweep={"snr_db": [-5, 20]}, **options)


@pytest.fixture
def evaluated(tmp_path):
    return run(tmp_path), tmp_path / "results.tex"


def test_the_table_has_each_methods_name_size_and_scores(evaluated):
    rows, path = evaluated
    first, count = next(row for row in rows if row.metric == "nmse_db"), 2 * len(list(Named(2).unfold().parameters()))
    scores = rf"${first.estimate:.2f}\;[{first.low:.2f}, {first.high:.2f}]$"
    assert f"-5 & Ours, unfolded & ${count}$ & $4$ & {scores}" in path.read_text()
    for body in re.findall(r"\\begin\{tabular\}\{(\w+)\}(.*?)\\end", path.read_text(), re.DOTALL):
        assert {len(re.findall(r"(?<!\\)&", line)) + 1 for line in body[1].split("\\\\\n")[:-1]} == {len(body[0])}


@pytest.mark.parametrize("text", AWKWARD)
def test_escaped_text_has_no_special_letter_left(text):
    rest = re.sub(r"\\[&%$#_{}]|\\text\w+\{\}|\{[\[\]*]?\}", "", escape(text))
    assert not set(rest) & set("\\&%$#_{}~^<>|[]*`\n") and "--" not in escape(text)


def test_numbers_are_mathematics():
    assert _number("1.2e-05 [-inf, 3e+04]") == r"$1.2{\times}10^{-5}\;[-\infty, 3{\times}10^{4}]$"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_table_compiles_without_any_package(evaluated):
    folder = evaluated[1].parent
    (folder / "paper.tex").write_text(r"\documentclass{article}\begin{document}\input{results}\end{document}")
    done = subprocess.run(["pdflatex", "-draftmode", "-halt-on-error", "paper"], cwd=folder, capture_output=True)
    assert done.returncode == 0, done.stdout[-800:]


def test_the_table_is_redrawn_merged_and_never_silently_replaced(evaluated, tmp_path):
    path, text = evaluated[1], evaluated[1].read_text()
    path.unlink()
    assert redraw(tmp_path) and path.read_text() == text
    other = shutil.copytree(tmp_path, tmp_path / "other")
    merge({tmp_path: {"seed": "0"}, other: {"seed": "1"}}, tmp_path / "both")
    assert "Ours, unfolded, seed=1 & $" in (tmp_path / "both/results.tex").read_text()
    (tmp_path / "new").mkdir()
    (tmp_path / "new/results.tex").write_text("mine")
    with pytest.raises(InputError, match=r"results\.tex exists"):
        run(tmp_path / "new")


def test_stored_results_get_a_table_too(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/1/evaluation", tmp_path / "old")
    assert "    uamp & $2$ & $" in redraw(folder).with_name("results.tex").read_text()


def test_parameters_are_real_numbers_counted_once_and_a_loaded_model_stays_at_rest():
    layer = nn.Linear(3, 2, dtype=torch.complex64)
    assert model_facts(nn.Sequential(layer, nn.ReLU(), layer)) == {"algorithm": "Sequential", "parameters": 16}
    assert model_facts(make_receiver("paper")) == {"algorithm": "Algorithm 3", "parameters": 0}
    loaded = unfolded.load_model("scma_mpa")
    assert model_facts(loaded)["parameters"] == sum(x.numel() for x in loaded.state_dict().values())
    assert not loaded.damping.offset.requires_grad and model_facts(len) == {}


def test_a_legend_names_the_algorithm_and_leaves_a_users_labels_alone(evaluated):
    figure = unfolded.plot_results(evaluated[1].parent)
    assert [text.get_text() for text in figure.legends[0].texts][:4] == ["Ours, unfolded", *AWKWARD]


@pytest.mark.parametrize("convention", [*sorted({task.snr_convention for task in TASKS.values()}), "Eb/N0 in $\\bad{$"])
def test_an_snr_axis_is_typeset_unless_that_would_misread_it(convention):
    place = {"experiment": "e", "task": "scma", "axis": "snr_db", "method": "m", "metric": "ber", "trials": 2}
    rows = [Row(value=x, estimate=0.1, snr_convention=convention, **place) for x in "01"]
    label = (figure := unfolded.plot_results(rows)).axes[0].xaxis.label
    figure.draw_without_rendering()
    if "$" in convention:
        assert label.get_text() == f"{convention} (dB)" and not label.get_parse_math()
    else:
        assert label.get_parse_math() and not re.search(r"\|\||Eb/N0", label.get_text())
