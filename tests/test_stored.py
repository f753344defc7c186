"""Files of every format version still open. tests/stored/N holds what version N wrote, and is never regenerated."""

import json
import shutil

import numpy as np
import pytest
import torch

from tests.conftest import ROOT
from tests.helpers import results
from tests.system.test_arrays import ODD
from unfolded import (
    InputError,
    Scenario,
    UampSbl,
    evaluate,
    load_capture,
    load_model,
    make_receiver,
    make_task,
    simulate_multi_user,
)
from unfolded.reports.page import redraw
from unfolded.training.checkpoints import read_checkpoint

pytestmark = pytest.mark.parametrize("stored", sorted((ROOT / "tests/stored").iterdir()), ids=lambda path: path.name)


@pytest.mark.parametrize("name", ["capture.npz", "capture.mat"])
def test_captures(stored, name):
    seen, _ = simulate_multi_user(Scenario(ris_shape=(2, 2), antennas=2, slots=3), 10)
    torch.testing.assert_close(load_capture(stored / name).y.to(seen.y.dtype), seen.y)


def test_a_wide_capture(stored):
    scenario = Scenario(ris_shape=(2, 2), antennas=2, slots=3, subcarriers=4, clock_error=1e-9, bs_anchor=True)
    seen, _ = simulate_multi_user(scenario.replace(ris_position_error=0.05, ris_angle_error_deg=1), 10)
    found = load_capture(stored / "capture_of_a_wide_band.npz")
    torch.testing.assert_close(found.ris_bs_channel.to(seen.y.dtype), seen.ris_bs_channel)
    assert np.array_equal(found.frequencies, seen.frequencies) and np.array_equal(found.pose_modes, seen.pose_modes)
    assert found.bs_anchor and found.clock_error == 1e-9


@torch.no_grad()
def test_checkpoint(stored):
    seen, truth = simulate_multi_user(Scenario(), 10, 2)
    assert (load_model(stored / "checkpoint.pt")(seen).positions - truth.positions).norm(dim=-1).median() < 0.06


@torch.no_grad()
@pytest.mark.parametrize(
    ("name", "frames", "sample", "most"),
    [
        ("uamp_sbl", 4, "nmse", 1e-4),
        ("sbl_em", 4, "nmse", 2e-3),
        ("scma_mpa", 4, "ber", 3e-3),
        ("fixed_site", 1, "nmse", 1e-2),
        ("multi_user", 1, "error", 0.08),
        ("multi_user_short", 4, "error", 0.08),
        ("going_on", 4, "nmse", 1e-4),
        ("phase_design", 4, "error", 0.04),
    ],
)
def test_checkpoints_that_were_shipped(stored, name, frames, sample, most):
    checkpoint = read_checkpoint(stored / f"{name}.pt")
    task = checkpoint.make_task()
    batch = task.frames(range(frames))
    assert task.score(batch, checkpoint.learned()(*batch.inputs))[sample].double().median() < most
    tuned = set() if name == "phase_design" else {"classical, tuned"}
    assert {"classical, equal depth", "classical, converged", *tuned} <= set(checkpoint.rivals())


def test_results_redraw_and_resume(stored, tmp_path):
    folder = shutil.copytree(stored / "evaluation", tmp_path / "evaluation")
    assert "uamp" in redraw(folder).read_text()
    evaluate({"uamp": UampSbl(3)}, make_task("sparse", rows=8, columns=12), folder, trials=2, resume=True)
    assert results(folder) == results(stored / "evaluation")


def test_a_run_of_a_receiver_that_has_since_gained_a_stage_goes_on(stored, tmp_path):
    folder = shutil.copytree(stored / "evaluation_of_refined", tmp_path / "evaluation")
    task = make_task("multi_user", ris_shape=(3, 3), antennas=4, slots=40)
    (batch,) = folder.glob("samples/*/0-2.npz")
    rows = evaluate({"refined": make_receiver()}, task, folder, trials=4, batch_size=2, resume=True)
    assert sorted(path.name for path in batch.parent.iterdir()) == ["0-2.npz", "2-4.npz"]
    assert {row["metric"] for row in results(stored / "evaluation_of_refined")} <= {row.metric for row in rows}
    with pytest.raises(InputError, match="methods"):
        evaluate({"refined": make_receiver(iterations=3)}, task, folder, trials=4, batch_size=2, resume=True)


def test_a_traced_task_as_a_checkpoint_describes_it(stored):
    content = json.loads((stored / "traced_task.json").read_text())
    y = make_task(**content["task"]).frames([0]).inputs[0].y
    torch.testing.assert_close(torch.view_as_real(y), torch.tensor(content["y"]))


def test_a_capture_of_any_array(stored):
    seen, loaded = (
        simulate_multi_user(Scenario(**ODD | {"slots": 2}), 10)[0],
        load_capture(stored / "capture_of_any_array.npz"),
    )
    torch.testing.assert_close(loaded.y.to(seen.y.dtype), seen.y)
    np.testing.assert_allclose(loaded.ris.offsets, seen.ris.offsets)
    np.testing.assert_allclose(loaded.ris.axes, seen.ris.axes)
    assert loaded.data_power == seen.data_power
