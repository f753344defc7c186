"""Grant-free access, and operators along the whole path from a task to a report."""

import json

import numpy as np
import pytest
import torch

from tests.helpers import results
from tests.solvers.test_operators import CASES
from unfolded import Fista, PartialFourier, Vamp, evaluate, load_model, make_task, train
from unfolded.cli import evaluate as evaluate_command
from unfolded.training.checkpoints import read_checkpoint


@pytest.mark.parametrize("scale", [None, 1e-4])
def test_detections_are_counted_user_by_user(scale, tmp_path):
    task = make_task("sparse", rows=8, columns=40, density=0.2, snapshots=3)
    if scale:
        batch = task.frames(6)
        np.savez(tmp_path / "frames.npz", A=batch.inputs[0], x=scale * batch.truth.x.sign())
        task = make_task("sparse", input=tmp_path / "frames.npz")
    batch = task.frames(2, split="all" if scale else "test")
    has_sent = batch.truth.x[0, 0] != 0
    estimate = (scale or 1) * 0.4 * (batch.truth.x != 0)  # 8 dB below a sender's mean power
    estimate[0, :, has_sent.nonzero()[:2]] *= 0.7
    estimate[0, 0, (~has_sent).nonzero()[:3]] = 0.7 * (scale or 1)
    estimate[1, 0, 0] = torch.nan
    scores = task.score(batch, estimate)
    assert scores["missed"].tolist() == pytest.approx([2 / int(has_sent.sum()), 1])
    assert scores["false"].tolist() == pytest.approx([3 / int((~has_sent).sum()), 0])


@pytest.mark.draws
def test_the_report_draws_missed_against_false_detections(tmp_path):
    task = make_task("sparse", rows=16, columns=60, snapshots=4, is_complex=True, snr_db=10)
    methods = {"VAMP": Vamp(10, joint=True), "matched": lambda A, y: y @ A.conj()}
    rows = evaluate(methods, task, tmp_path, trials=16, workers=1)
    rates = {(row.method, row.metric): row.estimate for row in rows}
    assert rates["VAMP", "false"] < 0.05 < rates["matched", "false"] and rates["VAMP", "missed"] < 0.2
    record = json.loads((tmp_path / "run.json").read_text())["runs"][0]["detection"]
    missed, false = record["points"][""]["VAMP"]
    assert (np.diff(missed) >= 0).all() and (np.diff(false) <= 0).all()
    assert missed[record["thresholds_db"].index(-10)] == pytest.approx(rates["VAMP", "missed"])
    assert (tmp_path / "figures/missed_against_false.pdf").exists()


@pytest.mark.parametrize(("case", "snapshots"), [("Fourier", 0), ("real Kronecker", 2), ("own", 0)])
def test_the_oracle_of_a_large_operator_is_that_of_its_matrix(case, snapshots, monkeypatch):
    operator, matrix = CASES[case]
    monkeypatch.setattr(type(operator), "max_dense", 0)
    options = {"is_complex": case != "own", "snapshots": snapshots, "snr_db": 20}
    batch = make_task("sparse", matrix=operator, **options).frames(3, dtype=torch.complex128)
    task = make_task("sparse", matrix=matrix, **options)
    found = task.references(batch)
    batch.inputs = matrix, batch.inputs[1]
    torch.testing.assert_close(found, task.references(batch))


@pytest.mark.parametrize("operator", [PartialFourier(2**14, range(0, 2**14, 3)), CASES["own"][0]], ids=["large", "own"])
def test_an_operator_goes_from_training_through_a_checkpoint_to_the_command(operator, command):
    task = make_task("sparse", matrix=operator, density=0.01)
    path = train(Fista(2, 0.5), task, "run", steps=2, batch_size=2, validation_frames=2, tuning_steps=0)
    again = read_checkpoint(path).make_task()
    assert type(again.matrix) is type(operator) and again.source() == task.source()
    command(evaluate_command, f"checkpoint={path}", "trials=2", "rivals=[untrained]", "output_dir=out")
    nmse = {row["method"]: row["estimate"] for row in results("out") if (row["metric"], row["axis"]) == ("nmse_db", "")}
    batch = task.frames(2)
    expected = task.score(batch, load_model(path)(*batch.inputs))["nmse"].mean().log10() * 10
    assert float(nmse["unfolded"]) == pytest.approx(float(expected), abs=1e-3) and float(nmse["oracle support"]) < -30
