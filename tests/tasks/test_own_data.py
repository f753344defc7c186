"""A user's own phases, positions, channels, matrices and files."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

from tests.helpers import SMALL, results
from unfolded import (
    InputError,
    Scenario,
    UampSbl,
    evaluate,
    fixed_site_bound,
    load_model,
    make_receiver,
    make_task,
    multi_user_bound,
    save_capture,
    simulate_fixed_site,
    simulate_multi_user,
    train,
)
from unfolded.cli import evaluate as evaluate_command
from unfolded.cli import train as train_command
from unfolded.tasks.metrics import BOUND
from unfolded.training.checkpoints import read_checkpoint

TINY, DOUBLE = Scenario(ris_shape=(3, 2), antennas=3, slots=4), {"dtype": torch.complex128}


def test_giving_what_would_be_drawn_changes_nothing():
    seen, truth = simulate_multi_user(TINY, 10, 3, **DOUBLE)
    own = {
        "ris_phases": seen.ris_phases.numpy(),
        "positions": truth.positions.tolist(),
        "ris_bs_channel": truth.ris_bs_channel,
    }
    torch.testing.assert_close(simulate_multi_user(TINY, 10, 3, **own, **DOUBLE)[0].y, seen.y)
    first = {name: x[0] for name, x in own.items()}
    torch.testing.assert_close(simulate_multi_user(TINY, 10, 3, **first, **DOUBLE)[0].y[0], seen.y[0])


def test_functions_draw_from_each_frames_own_stream():
    own = {
        "positions": lambda rng: rng.uniform(10, 20, (6, 3)),
        "ris_bs_channel": lambda rng: rng.standard_normal((2, 3, 6)),
        "ris_phases": lambda H, rng: np.exp(1j * rng.uniform(0, 7, (2, 4, 6))) * np.sign(H[:, :1].real.numpy()),
    }
    three, last, other = (
        simulate_multi_user(TINY, 10, f, split=s, **own)[0].y for f, s in ((3, "test"), ([2], "test"), ([2], "train"))
    )
    assert torch.equal(three[2:], last) and not torch.equal(last, other)


def test_gradients_reach_the_phases_the_positions_and_h():
    _, truth = simulate_multi_user(TINY, 10, **DOUBLE)

    def run(phases, positions, channel):
        seen, truth = simulate_multi_user(
            TINY, 10, ris_phases=phases, positions=positions, ris_bs_channel=channel, **DOUBLE
        )
        return seen.y, multi_user_bound(seen, truth).position_error

    inputs = [x[0].clone().requires_grad_() for x in (truth.ris_phases, truth.positions, truth.ris_bs_channel)]
    assert torch.autograd.gradcheck(run, inputs, rtol=1e-3, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"ris_phases": np.ones((2, 5, 6), complex)}, "T=4"),
        ({"ris_phases": np.full((2, 4, 6), 0.3)}, "exp"),
        ({"positions": np.full((6, 3), -100)}, "in front"),
        ({"positions": np.ones((3, 6, 3))}, "B=2"),
        ({"ris_bs_channel": np.full((2, 3, 6), np.nan)}, "finite"),
    ],
)
def test_a_wrong_array_is_named(own, message):
    with pytest.raises(InputError, match=f"{next(iter(own))}.*{message}"):
        simulate_multi_user(TINY, 10, 2, **own)


@pytest.mark.parametrize(
    ("simulate", "bound"),
    [
        (simulate_multi_user, lambda *frames: multi_user_bound(*frames).position_error),
        (simulate_fixed_site, lambda *frames: fixed_site_bound(*frames).channel_nmse),
    ],
)
def test_a_bound_is_for_the_observations_phases(simulate, bound):
    scenario = Scenario(slots=24, phase_error_deg=10, **SMALL)
    (seen, truth), other = simulate(scenario, 10, **DOUBLE), simulate(scenario, 10, seed=1, **DOUBLE)[0].ris_phases
    torch.testing.assert_close(
        bound(replace(seen, ris_phases=other), truth), bound(*simulate(scenario, 10, ris_phases=other, **DOUBLE))
    )
    with pytest.raises(InputError, match="ris_phases"):
        bound(replace(seen, ris_phases=other[:, :, :5]), truth)


@pytest.mark.parametrize("direct", [None, 20])
def test_a_capture_is_compared_on_all_its_frames_beside_its_bound(direct, tmp_path):
    seen, truth = simulate_multi_user(Scenario(slots=64, direct_path_db=direct, **SMALL), 20, 5)
    save_capture(tmp_path / "mine.mat", seen, truth)
    methods = {"refined": make_receiver(), "centre": lambda seen: np.tile([20.0, 15, 10], (len(seen.y), 6, 1))}
    rows = evaluate(methods, make_task("multi_user", input=tmp_path / "mine.mat"), tmp_path)
    rmse = {row.method: row.estimate for row in rows if row.metric == "rmse_m" and row.trials == 5}
    assert rmse[BOUND] == pytest.approx(
        float(multi_user_bound(seen, truth).position_error.square().mean().sqrt()), rel=0.05
    )
    assert rmse["refined"] < 2 * rmse[BOUND] < rmse["centre"]


def test_the_command_compares_methods_on_a_capture(command):
    save_capture("mine.npz", *simulate_multi_user(Scenario(slots=8, **SMALL), 20, 2))
    command(
        evaluate_command,
        "input=mine.npz",
        "receiver=refined",
        "+methods.short={checkpoint:multi_user_short}",
        "output_dir=out",
    )
    assert {row["method"] for row in results("out")} == {"refined", "short", BOUND}


@pytest.fixture
def problems():
    rng = np.random.default_rng(0)
    A, x = 1e-3 * rng.standard_normal((10, 14)), rng.standard_normal((20, 14)) * (rng.random((20, 14)) < 0.1)
    x[:, 0] = 1
    return {"A": A, "x": x, "y": x @ A.T + 1e-6 * rng.standard_normal((20, 10))}


def test_a_file_of_problems_has_separate_splits_and_no_model_is_scored_on_its_training_frames(problems, tmp_path):
    np.savez(tmp_path / "mine.npz", **problems)
    task = make_task("sparse", input=tmp_path / "mine.npz")
    splits = [
        {tuple(y.tolist()) for y in task.frames(range(20), split=s).inputs[1]} for s in ("train", "validation", "test")
    ]
    assert list(map(len, splits)) == [12, 4, 4] and len(set.union(*splits)) == 20
    path = train(UampSbl(2), task, tmp_path, steps=2, tuning_steps=0)
    for number, (model, frames) in enumerate([(UampSbl(), 20), (load_model("uamp_sbl"), 20), (load_model(path), 4)]):
        assert {row.trials for row in evaluate({"m": model}, task, tmp_path / str(number))} == {frames}


@pytest.mark.filterwarnings("ignore::unfolded.support.errors.Notice")
def test_problems_in_matlabs_columns_read_alike(problems, tmp_path):
    scipy.io.savemat(tmp_path / "mine.mat", {"A": problems["A"], "X": problems["x"].T, "Y": problems["y"].T})
    batch = make_task("sparse", input=tmp_path / "mine.mat").frames(range(20), split="all", **DOUBLE)
    np.testing.assert_array_equal(batch.inputs[1], problems["y"])
    np.testing.assert_array_equal(batch.truth.x, problems["x"])


@pytest.mark.parametrize("source", ["matrix", "input"])
def test_the_snr_holds_at_any_scale_of_the_matrix(source, problems, tmp_path):
    np.savez(tmp_path / "mine.npz", A=problems["A"], x=problems["x"])
    batch = make_task("sparse", snr_db=20, **{source: tmp_path / "mine.npz"}).frames(range(400), split="all")
    clean = batch.truth.x @ batch.inputs[0].T
    assert float(clean.square().mean() / (batch.inputs[1] - clean).square().mean()) == pytest.approx(100, rel=0.25)


def test_a_checkpoint_keeps_its_matrix(problems, command):
    train(UampSbl(2), make_task("sparse", matrix=problems["A"][::-1]), "run", steps=1, tuning_steps=0)
    command(evaluate_command, "checkpoint=run", "trials=3", "output_dir=out")
    ours = evaluate({"m": load_model("run")}, make_task("sparse", matrix=problems["A"][::-1]), "again", trials=3)
    assert float(results("out")[0]["estimate"]) == pytest.approx(ours[0].estimate)


def test_a_shipped_experiment_leaves_alone_what_the_user_has_fixed(command):
    np.save("A.npy", np.random.default_rng(0).standard_normal((12, 20)))
    options = ["task.matrix=A.npy", "task.density=0.1", "model.iterations=2", "trainer.tuning_steps=0"]
    command(train_command, "experiment=uamp_sbl", *options, "trainer.steps=2", "output_dir=run")
    checkpoint = read_checkpoint("run")
    assert list(checkpoint.training["settings"]["vary"]) == ["snr_db"] and "layers" not in checkpoint.unfolding
    command(evaluate_command, "checkpoint=run", "trials=2", "output_dir=out")
    assert {row["axis"] for row in results("out")} == {"", "layer", "snr_db"}
    Path("A.npy").write_bytes(Path("A.npy").read_bytes()[:200])
    with pytest.raises(InputError, match=r"A\.npy"):
        make_task("sparse", matrix="A.npy")
