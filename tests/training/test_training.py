import os
import time

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.conftest import ROOT
from tests.helpers import CASES, headline
from tests.processes import finished, forked
from unfolded import InputError, UampSbl, load_model, make_task, train
from unfolded.cli import train as train_command
from unfolded.training.checkpoints import read_checkpoint
from unfolded.training.data import BatchStream
from unfolded.training.settings import TrainerSettings

TASK = make_task("sparse", rows=20, columns=30, frames_per_matrix=4)
QUICK = {"batch_size": 4, "validation_frames": 4, "tuning_steps": 0}
OPTIONS = ["experiment=uamp_sbl", "task.rows=20", "task.columns=30", "task.density=0.1", "task.matrix=gaussian"]
OPTIONS += ["model.iterations=3", "trainer.validation_frames=4", "trainer.tuning_steps=0", "trainer.vary.snr_db=[40]"]


def weights(path):
    return read_checkpoint(path).weights


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["sbl_em", "uamp_sbl", "scma_mpa", "paper_multi_user", "refined_short", "paper_fixed_site"]
)
def test_a_short_training_lowers_the_loss_on_unseen_frames(case, tmp_path):
    make, task = CASES[case]
    unseen, model = task.frames(range(48)), make(2).unfold()
    with torch.no_grad():
        before = model(*unseen.inputs)
    path = train(model, task, tmp_path, steps=15, learning_rate=0.03, **QUICK)
    with torch.no_grad():
        after, loaded = model(*unseen.inputs), load_model(path)(*unseen.inputs)
    assert task.loss(after, unseen.truth).mean() < task.loss(before, unseen.truth).mean()
    assert torch.equal(headline(loaded), headline(after))


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights(tmp_path, command):
    options = ["trainer.steps=60", "trainer.validate_every=10", "trainer.batch_size=4"]
    killed = forked(train_command, *OPTIONS, *options, "trainer.steps=99999", f"output_dir={tmp_path}/b")
    while not (tmp_path / "b" / "checkpoint.pt").exists() and killed.is_alive():
        time.sleep(0.01)
    killed.kill()
    killed.join()
    options.append(f"trainer.steps={read_checkpoint(tmp_path / 'b').training['step'] + 10}")
    for extra in ([f"output_dir={tmp_path}/a"], [f"output_dir={tmp_path}/b", "resume=true"]):
        command(train_command, *OPTIONS, *options, *extra)
    torch.testing.assert_close(weights(tmp_path / "a"), weights(tmp_path / "b"), rtol=0, atol=0)


@pytest.mark.slow
def test_two_processes_learn_what_one_learns_from_the_same_frames(tmp_path, command):
    """Equal weights show that the processes and their workers split the frames with none repeated or missed."""
    common = [*OPTIONS, "trainer.steps=6", "precision=double", "task.frames_per_matrix=1"]
    one = command(train_command, *common, "trainer.batch_size=8", "output_dir=one")
    two = finished(forked(train_command, *common, "trainer=ddp", "trainer.batch_size=4", "output_dir=two"))
    assert one.count("Checkpoint: ") == two.count("Checkpoint: ") == 1
    torch.testing.assert_close(weights(tmp_path / "one"), weights(tmp_path / "two"), rtol=1e-6, atol=1e-7)


def test_seed_0_is_a_seed(tmp_path):
    runs = [
        weights(train(UampSbl(3), TASK, tmp_path / str(n), seed=seed, steps=3, **QUICK))
        for n, seed in enumerate((0, 0, 1))
    ]
    torch.testing.assert_close(runs[0], runs[1], rtol=0, atol=0)
    assert not torch.equal(runs[0]["step_size.offset"], runs[2]["step_size.offset"])


def test_batches_vary_as_asked_and_in_double_precision():
    settings = TrainerSettings(batch_size=1, vary={"slots": [4, 6], "snr_db": [0, 30]})
    stream = BatchStream(make_task("multi_user", ris_shape=(2, 2)), settings, 0, "train", torch.complex128)
    batches = [stream[number] for number in range(24)]
    assert len({(b.inputs[0].y.shape[1], float(b.truth.noise_var)) for b in batches}) == 4
    assert all(b.inputs[0].y.dtype == torch.complex128 for b in batches)


def test_double_precision_reaches_the_checkpoint(tmp_path):
    path = train(UampSbl(2).unfold(hidden=2), TASK, tmp_path, steps=1, precision="double", **QUICK)
    assert {p.dtype for p in load_model(path).parameters()} == {torch.float64}


def test_frozen_parts_stay_classical(tmp_path):
    learned = weights(train(UampSbl(3), TASK, tmp_path, steps=3, frozen=["damping"], detach_every=2, **QUICK))
    assert not learned["damping.offset"].any() and learned["step_size.offset"].any()


def test_tensorboard_shows_loss_metrics_rivals_and_schedules(tmp_path):
    train(UampSbl(3), TASK, tmp_path, baseline=UampSbl(), steps=2, **QUICK)
    tags = {
        run.name: set(EventAccumulator(str(run)).Reload().Tags()["scalars"])
        for run in (tmp_path / "tensorboard").iterdir()
    }
    assert {"loss/train", "loss/validation", "validation/nmse_db", "step_size/layer_3"} <= tags["unfolded"]
    assert "validation/nmse_db" in tags["classical_converged"] & tags["classical_equal_depth"]


def test_the_tuned_rival_has_one_value_per_constant_and_beats_the_untuned(tmp_path):
    options = QUICK | {"tuning_steps": 10, "rival_frames": 32}
    rivals = read_checkpoint(train(UampSbl(4), TASK, tmp_path, steps=1, **options)).rivals()
    unseen = TASK.frames(range(32))
    models = rivals["classical, equal depth"], rivals["classical, tuned"]
    plain, tuned = (TASK.loss(model(*unseen.inputs), unseen.truth).mean() for model in models)
    assert tuned < plain and {p.numel() for p in rivals["classical, tuned"].parameters()} == {1}


def test_a_run_is_neither_overwritten_nor_resumed_as_another(tmp_path):
    train(UampSbl(2), TASK, tmp_path, steps=1, **QUICK)
    with pytest.raises(InputError, match="overwrite"):
        train(UampSbl(2), TASK, tmp_path, steps=1, **QUICK)
    with pytest.raises(InputError, match=r"another seed, trainer\.learning_rate"):
        train(UampSbl(2), TASK, tmp_path, steps=2, resume=True, seed=1, learning_rate=0.5, **QUICK)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("truncated", "truncated"),
        ("empty", "truncated"),
        ("pickled code", "not ours"),
        ("foreign", "not written by unfolded"),
        ("newer", "Upgrade"),
        ("names a module", "Unknown model type"),
        ("lost weights", "cannot be rebuilt"),
    ],
)
def test_a_bad_checkpoint_gets_a_clear_error(damage, message, tmp_path):
    good, path = ROOT / "checkpoints" / "uamp_sbl.pt", tmp_path / "bad.pt"
    content = torch.load(good, weights_only=True)
    saved = {
        "pickled code": content | {"model": Trap(str(tmp_path / "ran"))},
        "foreign": {"state_dict": {}},
        "newer": content | {"format_version": 2},
        "names a module": content | {"model": {"type": "os.system"}},
        "lost weights": content | {"weights": {}},
    }
    if damage in saved:
        torch.save(saved[damage], path)
    else:
        path.write_bytes(good.read_bytes()[: 3000 if damage == "truncated" else 0])
    with pytest.raises(InputError, match=message):
        load_model(path)
    assert not (tmp_path / "ran").exists()
