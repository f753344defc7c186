"""Learning pilots and priors through the linear task: groups, hidden rows, the fallback and bad files."""

import numpy as np
import pytest
import torch

from tests.conftest import ROOT
from tests.helpers import results
from unfolded import (
    ChannelEstimator,
    MacKayUpdate,
    PilotDesign,
    SblEm,
    evaluate,
    load_model,
    make_task,
    plot_prior,
    train,
)
from unfolded.cli import evaluate as evaluating
from unfolded.cli import train as training
from unfolded.evaluation.statistics import interval
from unfolded.support.errors import Notice
from unfolded.tasks.linear import rivals
from unfolded.tasks.metrics import Metric

N, M = 12, 5
RATES = {"learning_rate": 0.05, "network_learning_rate": 0.05, "layer_decay": 0, "tuning_steps": 0}
pytestmark = pytest.mark.filterwarnings("ignore::unfolded.support.errors.Notice")


@pytest.fixture(autouse=True)
def small_rivals(monkeypatch):
    monkeypatch.setattr(rivals, "MOST_COMPONENTS", 4)
    monkeypatch.setattr(rivals, "SBL_TUNING_FRAMES", 32)
    monkeypatch.setattr("unfolded.design.pilots.STEPS", 20)
    monkeypatch.setattr("unfolded.tasks.linear.pilots.DRAWN_EXAMPLES", 240)


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / 2**0.5


def frames(count, seed=0, paths=1):
    """Channels of an array with ten arbitrary responses. With all ten paths at once they are Gaussian."""
    rng, responses = np.random.default_rng(seed), gaussian(np.random.default_rng(9), 10, N)
    h = np.einsum("bp,bpn->bn", gaussian(rng, count, paths), responses[rng.random((count, 10)).argsort(1)[:, :paths]])
    h, W = h / np.sqrt(np.mean(abs(h) ** 2, 1, keepdims=True)), gaussian(rng, count, M, N) / N**0.5
    return {"A": W, "y": np.einsum("bmn,bn->bm", W, h) + 0.1 * gaussian(rng, count, M), "x": h, "noise_var": 0.01}


def saved(path, arrays, **changes):
    np.savez(path, **{name: x for name, x in (arrays | changes).items() if x is not None})
    return path


def nmse_db(model, test):
    found = model(torch.tensor(test["A"]), torch.tensor(test["y"]), 0.01)
    found = found if isinstance(found, torch.Tensor) else found.mean
    return 10 * np.log10(np.mean(abs(found.detach().numpy() - test["x"]) ** 2))


def estimator(task, layers=4):
    return ChannelEstimator(**task.prior(), iterations=layers, update=MacKayUpdate(0.6))


def test_learns_from_y_alone_at_any_scale_and_without_the_noise_level(tmp_path):
    arrays = frames(1500)
    path = saved(tmp_path / "y.npz", arrays, x=None, noise_var=None, y=1e-9 * arrays["y"])
    with pytest.warns(Notice, match="no noise_var"):
        task = make_task("measurements", input=path)
    assert float(task.frames(1).inputs[2]) == pytest.approx(1e-20, rel=0.6)
    train(estimator(task), task, tmp_path, steps=80, batch_size=64, validation_frames=300, **RATES)
    model, test = load_model(tmp_path), frames(300, seed=1)
    assert nmse_db(model, test) < nmse_db(task._rivals.lmmse, test) - 5 and model.prior.trust > 0.5
    assert len(plot_prior(model).axes) == 4


@pytest.mark.parametrize("has_truth", [False, True])
def test_is_not_behind_lmmse_where_there_is_nothing_else_to_learn(has_truth, tmp_path):
    arrays = frames(150, paths=10)
    path = saved(tmp_path / "few.npz", arrays, x=arrays["x"] if has_truth else None, group=np.arange(150) // 10)
    task, test = make_task("measurements", input=path), frames(300, seed=1, paths=10)
    train(estimator(task), task, tmp_path, steps=30, batch_size=32, validate_every=10, **RATES)
    assert nmse_db(load_model(tmp_path), test) < nmse_db(task._rivals.lmmse, test) + 0.1


def test_a_resumed_run_keeps_what_an_unbroken_one_does(tmp_path):
    task = make_task("measurements", input=saved(tmp_path / "y.npz", frames(100, paths=10), x=None))
    options = {"batch_size": 8, "validate_every": 2, **RATES}
    whole = load_model(train(estimator(task, 2), task, tmp_path / "whole", steps=6, **options))
    train(estimator(task, 2), task, tmp_path / "parts", steps=4, **options)
    parts = load_model(train(estimator(task, 2), task, tmp_path / "parts", steps=6, resume=True, **options))
    torch.testing.assert_close(parts.state_dict(), whole.state_dict())


def test_training_stops_when_it_finds_nothing_better_and_keeps_the_best(tmp_path):
    model, task = SblEm(2), make_task("sparse", rows=4, columns=6)
    # This loss rewards a large error.
    options = {"loss": lambda *given: -task.loss(*given[:2]), "rival_metric": "nmse_db", "learning_rate": 0.3}
    with pytest.warns(Notice, match="stopped at step 4. It validated best at 0"):
        train(model, task, tmp_path, steps=50, validate_every=2, patience=4, tuning_steps=0, **options)
    assert not any(x.any() for x in load_model(tmp_path).state_dict().values())


def test_a_model_is_scored_only_on_rows_that_it_was_not_given(tmp_path):
    arrays = frames(40)
    task = make_task("measurements", input=saved(tmp_path / "y.npz", arrays, x=None), hidden_share=0.4)
    batch = task.frames(40, split="all", dtype=torch.complex128)
    (W, y, _), size = batch.inputs, np.sqrt(np.mean(abs(arrays["y"]) ** 2, 1, keepdims=True))
    assert W.shape == (40, 3, N) and batch.truth.x is None
    together = np.concatenate([y, batch.truth.hidden.y.numpy() * size], 1)
    np.testing.assert_allclose(np.sort_complex(together), np.sort_complex(arrays["y"]))
    # The true channel leaves the noise, and one that fits the given rows exactly gains little.
    assert task.score(batch, arrays["x"])["hidden_nmse"].mean() < 0.03
    assert task.score(batch, (torch.linalg.pinv(W) @ y[..., None])[..., 0])["hidden_nmse"].mean() > 0.5


def test_with_one_matrix_nothing_is_claimed_outside_its_rows(tmp_path):
    arrays, rows = frames(100), np.eye(N)[[0, 3, 4, 8, 11]]
    task = make_task("measurements", input=saved(tmp_path / "y.npz", {"A": rows, "y": arrays["x"] @ rows.T + 0.01}))
    with pytest.warns(Notice, match="span 5 of 12 dimensions"):
        model = estimator(task, 2)
    train(model, task, tmp_path, steps=3, **RATES)
    model.prior.trust.fill_(1)
    found = model(rows, arrays["x"] @ rows.T).mean.abs()
    assert found[:, rows.any(0)].mean() > 0.5 and found[:, ~rows.any(0)].max() < 1e-3


@pytest.mark.parametrize("kind", ["measurements", "sparse", "clustered", "pilots"])
def test_no_group_is_in_two_splits(kind, tmp_path):
    arrays, group = frames(60), np.random.default_rng(0).choice([3, 7.5, 8, 20, 21, 40, 41, 42, 50, -1], 60)
    path = saved(tmp_path / "f.npz", arrays, h=arrays["x"], group=group)
    task = make_task(kind, **{"input" if kind in ("measurements", "sparse") else "channels": path})
    batches = [task.frames(task.frame_count(split), split=split) for split in ("train", "validation", "test")]
    assert sum(map(len, batches)) == 60
    found = [set(task.groups(batch).tolist()) for batch in batches]
    assert list(map(len, found)) == [6, 2, 2] and len(set.union(*found)) == 10
    nearest = abs(batches[2].truth.x.numpy()[:, None] - arrays["x"]).sum(-1).argmin(1)
    assert np.unique(group)[task.groups(batches[2])].tolist() == group[nearest].tolist()


def test_intervals_over_groups_cover_and_those_over_frames_do_not():
    rng, metric, groups = np.random.default_rng(0), Metric("m", "m", "m"), np.repeat(np.arange(12), [3, 9] * 6)
    covered = np.zeros(2)
    for _ in range(40):
        samples = rng.standard_normal(12)[groups] + 0.1 * rng.standard_normal(len(groups))
        covered += [each.low < 0 < each.high for each in (interval(metric, samples, groups), interval(metric, samples))]
    assert covered[0] >= 34 and covered[1] < 28


def test_an_evaluation_resamples_the_groups(tmp_path):
    arrays, level = frames(100), np.repeat(np.logspace(-2, 0, 5), 20)

    def width(name, **extra):
        task = make_task("measurements", input=saved(tmp_path / f"{name}.npz", arrays, **extra))
        table = dict(zip(arrays["y"][:, 0].round(3), arrays["x"] * (1 + level[:, None]), strict=True))
        method = {"mine": lambda A, y, n: np.stack([table[key] for key in y[:, 0].numpy().round(3)])}
        rows = evaluate(method, task, tmp_path / name, split="all", precision="double")
        assert {row.method for row in rows} == {"mine"}
        return next(row.high - row.low for row in rows if row.metric == "nmse_db")

    assert width("grouped", group=np.arange(100) // 20) > 3 * width("alone")


@pytest.mark.parametrize(
    ("loss", "gets_inputs"),
    [
        (lambda result, truth, inputs: (result.mean.abs().sum(1), inputs), True),
        (lambda result, truth, inputs=None: (result.mean.abs().sum(1), inputs), True),
        (lambda result, truth, weight=None: (result.mean.abs().sum(1), weight), False),
        (lambda result, truth, *others: (result.mean.abs().sum(1), others or None), False),
    ],
)
def test_a_loss_gets_the_inputs_if_it_asks(loss, gets_inputs, tmp_path):
    seen = []

    def recording(*arguments):
        value, third = loss(*arguments)
        seen.append(third)
        return value

    recording.__wrapped__ = loss
    train(SblEm(2), make_task("sparse", rows=4, columns=6), tmp_path, loss=recording, steps=1, tuning_steps=0)
    assert all(third[0].shape[-2:] == (4, 6) if gets_inputs else third is None for third in seen) and seen


NAN = np.where(np.arange(40)[:, None] == 7, np.nan, np.ones((40, M)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": NAN}, r"y holds NaN or Inf, first at index \[7, 0\]"),
        ({"y": np.ones((40, M + 1))}, r"y must have shape \[B, 5\]"),
        ({"y": np.ones((39, M))}, "A holds 40 matrices, but y has 39"),
        ({"y": None}, "needs y"),
        ({"A": None}, "no array A"),
        ({"A": np.ones((1, N)), "y": np.ones((40, 1))}, "A has one row"),
        ({"A": np.ones((M, N)), "y": np.ones((9, M))}, "Record at least 20"),
        ({"y": np.ones((40, 2, M))}, "Make each snapshot a frame"),
        ({"y": np.nan_to_num(NAN)}, "y is all zero in a frame"),
        ({"group": np.arange(40) % 3}, "group has 3 different values"),
        ({"group": np.arange(8)}, "one number for each of the 40 frames"),
        ({"noise_var": -20.0}, "noise_var must be"),
    ],
)
@pytest.mark.parametrize("noise_var", [0.01, None])
def test_a_bad_file_names_its_fix(changes, message, noise_var, command):
    saved("bad.npz", frames(40) | {"x": None, "noise_var": noise_var}, **changes)
    with pytest.raises(SystemExit, match=message):
        command(training, "experiment=measurements", "input=bad.npz", "output_dir=run")


@pytest.mark.slow
def test_the_commands_go_from_a_file_to_a_table(command):
    saved("y.npz", frames(100), x=None), saved("other.npz", frames(30, seed=1))
    command(training, "experiment=measurements", "input=y.npz", "trainer.steps=2", "output_dir=run")
    command(evaluating, "checkpoint=run", "input=y.npz", "workers=1", "output_dir=own")
    rows = [row for row in results("own") if row["metric"] == "hidden_nmse_db" and not row["axis"]]
    assert {"unfolded", rivals.LMMSE, rivals.MIXTURE, rivals.TUNED_SBL} <= {row["method"] for row in rows}
    assert {row["trials"] for row in rows} == {"20"}
    command(evaluating, "checkpoint=run", "input=other.npz", "workers=1", "output_dir=other")
    assert {row["trials"] for row in results("other") if row["metric"] == "nmse_db"} == {"30"}
    with pytest.raises(SystemExit, match="Add input=FILE"):
        command(evaluating, "checkpoint=run", "output_dir=none")


def test_a_sites_channels_are_those_of_its_paths():
    scene = np.load(ROOT / "datasets/raytraced/etoile.npz")
    task = make_task("pilots", ris=1)
    truth = task.frames(24, dtype=torch.complex128).truth
    assert len(set(truth.group.tolist())) == 24
    # The line runs along -y, and the line of sight holds most of the power.
    sights = np.exp(-1j * np.pi * np.arange(64) * scene["user_ris_dir_ris"][1, truth.group, 0, 1:2])
    assert np.median(abs((truth.x.numpy() * sights.conj()).mean(1)) ** 2) > 0.9
    torch.testing.assert_close(truth.x.abs().square().mean(1), torch.ones(24, dtype=torch.float64))


@pytest.mark.slow
def test_pilots_are_learned_on_a_file_and_sent(command):
    rng = np.random.default_rng(0)
    h = np.exp(1j * np.pi * np.outer(rng.uniform(0.2, 0.5, 50), np.arange(16)))
    np.savez("site.npz", h=h, group=np.arange(50) // 2)
    options = ["task.rows=3", "model.iterations=3", "trainer.steps=40", "trainer.design_learning_rate=0.2"]
    command(training, "experiment=pilots", "task.channels=site.npz", *options, "output_dir=run")
    W = load_model("run").design()
    torch.testing.assert_close(W.abs(), torch.full((3, 16), 0.25))
    assert np.mean(abs(h @ W.numpy().T) ** 2) > 2.5
    with pytest.raises(SystemExit, match=r"Add task\.channels=FILE"):
        command(evaluating, "checkpoint=run", "output_dir=none")
    with pytest.raises(SystemExit, match="design's sizes"):
        command(evaluating, "checkpoint=run", "task.channels=site.npz", "task.rows=4", "output_dir=wrong")
    command(evaluating, "checkpoint=run", "task.channels=site.npz", "workers=1", "output_dir=test")
    found = {row["method"]: float(row["estimate"]) for row in results("test") if row["metric"] == "nmse_db"}
    assert found["unfolded"] < found["SBL, tuned, random pilots"] - 2 and "Gaussian mixture, designed pilots" in found


def test_a_design_chooses_the_matrix_of_the_sparse_task_too():
    model, task = SblEm(2), make_task("sparse", rows=3, columns=6, is_complex=True, snr_db=200)
    model.design = PilotDesign(3, 6)
    batch = task.frames(2).suited_to(model)
    torch.testing.assert_close(batch.inputs[1], batch.truth.x @ model.design().T)
    assert batch.inputs[1].requires_grad


def test_the_shipped_pilots_serve_users_that_they_have_not_seen():
    model = load_model("pilots")
    task = make_task("pilots").suited_to(model)
    batch = task.frames(240, seed=5)
    assert task.score(batch, model(*batch.inputs))["nmse"].mean() < 10**-2.5
