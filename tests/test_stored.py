"""Files of every format version still open. tests/stored/N holds what version N wrote, and is never regenerated."""

import shutil

import pytest
import torch

from tests.conftest import ROOT
from tests.helpers import results
from unfolded import Scenario, UampSbl, evaluate, load_capture, load_model, make_task, simulate_multi_user
from unfolded.evaluation.report import redraw

pytestmark = pytest.mark.parametrize("stored", sorted((ROOT / "tests/stored").iterdir()), ids=lambda path: path.name)


@pytest.mark.parametrize("name", ["capture.npz", "capture.mat"])
def test_captures(stored, name):
    seen, _ = simulate_multi_user(Scenario(ris_shape=(2, 2), antennas=2, slots=3), 10)
    torch.testing.assert_close(load_capture(stored / name).y.to(seen.y.dtype), seen.y)


@torch.no_grad()
def test_checkpoint(stored):
    seen, truth = simulate_multi_user(Scenario(), 10, 2)
    assert (load_model(stored / "checkpoint.pt")(seen).positions - truth.positions).norm(dim=-1).median() < 0.06


def test_results_redraw_and_resume(stored, tmp_path):
    folder = shutil.copytree(stored / "evaluation", tmp_path / "evaluation")
    assert "uamp" in redraw(folder).read_text()
    evaluate({"uamp": UampSbl(3)}, make_task("sparse", rows=8, columns=12), folder, trials=2, resume=True)
    assert results(folder) == results(stored / "evaluation")
