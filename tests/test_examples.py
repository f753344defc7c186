"""The files of examples/ run, at a fraction of their size, and use public names alone."""

import ast
import importlib
import json
import re

import numpy as np
import pytest

import unfolded
from tests.conftest import ROOT
from tests.helpers import results
from unfolded.cli import evaluate

EXAMPLES = sorted(path for path in (ROOT / "examples").iterdir() if path.suffix in (".py", ".ipynb"))


def cells(path):
    if path.suffix == ".py":
        return [path.read_text()]
    return ["".join(cell["source"]) for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return importlib.import_module


def estimates(rows, metric, value):
    return {row.method: row.estimate for row in rows if (row.metric, row.value) == (metric, value)}


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_is_short_public_and_in_the_docs(path):
    code = "\n".join(cells(path))
    assert len(code.splitlines()) < 60 and set(re.findall(r"unfolded\.(\w+)", code)) <= {*unfolded.__all__, "receivers"}
    for node in (node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.ImportFrom)):
        if node.module.startswith("unfolded"):
            assert {name.name for name in node.names} <= set(importlib.import_module(node.module).__all__)
    page = (ROOT / "docs/examples.md").read_text()
    assert path.name in page and (f"figures/{path.stem}.png" in page) == ("folder" in code)


@pytest.mark.slow
def test_a_neural_stage_is_trained_and_evaluated_by_the_command(example, command):
    example("neural_stage").main("run", steps=3, frames=2)
    assert unfolded.load_model("run").refine.network[-1].weight.any()
    options = ["checkpoint=run", "trials=4", "plots=[rmse_m]", "output_dir=out"]
    command(evaluate, f"imports=[{ROOT / 'examples/neural_stage.py'}]", *options)
    errors = {row["method"]: float(row["estimate"]) for row in results("out") if row["metric"] == "median_error_m"}
    assert errors["unfolded"] < 1 and not any("equal depth" in method for method in errors)


@pytest.mark.slow
def test_a_black_box_stands_beside_the_receivers(example, tmp_path):
    rows = example("black_box").main(tmp_path, steps=5, frames=2)
    found = estimates(rows, "rmse_m", "10")
    assert found["refined"] < 1 < found["black box"] < 20 and "paper" in found
    assert set(estimates(rows, "ber", "10")) == {"paper", "refined"} and (tmp_path / "black_box.png").exists()


@pytest.mark.slow
def test_own_phases_and_channels_are_received_at_the_bound(example, tmp_path):
    assert 0.5 < estimates(example("own_site").main(tmp_path, frames=4), "error_over_bound", "20")["refined"] < 1.6


@pytest.mark.slow
def test_clocks_and_the_base_station_each_add_to_the_angles(example, tmp_path):
    rows = example("ofdm").main(
        tmp_path, frames=1, subcarriers=24, subcarrier_spacing=2e6, user_paths=1, direct_blockage=0
    )
    alone, *others = (estimates(rows, "rmse_m", name)["refined"] for name in example("ofdm").SIDE_INFORMATION)
    assert max(others) < alone / 2 and (tmp_path / "ofdm.png").exists()


@pytest.mark.slow
def test_an_outer_decoder_gains_from_iterating(example):
    first, *_, last = example("coded_link").main(frames=6)
    assert last < 0.8 * first


@pytest.mark.slow
def test_one_prior_resolves_what_a_beamformer_cannot(example, tmp_path):
    found = estimates(example("arrivals").main(tmp_path, frames=8), "median_error", "20")
    assert found["SBL, one prior"] < 0.03 < found["beamformer"]


def test_a_codebook_is_learned_for_a_graph_of_ones_own(example, tmp_path):
    rows = example("own_codebook").main(tmp_path, graph=[[0], [0, 1], [1]], steps=30, frames=8, starts=1)
    ber = {row.method: row.estimate for row in rows if row.metric == "ber"}
    assert max(ber["learned"], ber["union bound"]) < ber["random start"] / 2


@pytest.mark.slow
def test_learned_pilots_beat_their_start(example, tmp_path):
    start, learned = (example("pilots").main(tmp_path / str(steps), steps, antennas=24) for steps in (1, 25))
    assert learned < start - 2 and (tmp_path / "25/pilots.png").exists()


@pytest.mark.slow
def test_the_routers_file_is_read_and_learned_from(example, tmp_path, monkeypatch):
    monkeypatch.setattr("unfolded.tasks.linear.rivals.MOST_COMPONENTS", 2)
    azimuths = np.linspace(-70, 70, 29)
    responses = np.exp(1j * np.pi * np.outer(np.sin(np.radians(azimuths)), np.arange(10) ** 0.7))
    rows = [",".join(map(str, [pan, *row.view(float)])) for pan, row in zip(azimuths, responses, strict=True)]
    (path := tmp_path / "array.csv").write_text("\n".join(["pan,re00,im00", "0" + "," * 20, *rows]))
    np.testing.assert_allclose(example("router").read_responses(path), responses[2:-2] / 10**0.5)
    found = estimates(example("router").main(path, tmp_path, frames=100, steps=2), "nmse_db", "")
    assert found["learned"] < found["LMMSE, shrunk covariance"] + 0.3 < -3 and (tmp_path / "prior.png").exists()


@pytest.mark.slow
def test_the_notebook_learns(tmp_path):
    names = {"folder": tmp_path, "steps": 30, "frames": 32}
    for cell in cells(ROOT / "examples/own_matrix.ipynb")[1:]:
        exec(cell, names)
    found = estimates(names["rows"], "nmse_db", "6")
    assert found["unfolded"] < found["classical"] - 3 and names["figure"]._repr_png_().startswith(b"\x89PNG")
