"""The shipped checkpoints open, match their experiments, and still beat the classical solver at their depth."""

import pytest
import torch
from hydra.core.global_hydra import GlobalHydra

from unfolded.cli.launch import configured_task, load_config
from unfolded.support.files import shipped
from unfolded.training.checkpoints import read_checkpoint
from unfolded.training.settings import TrainerSettings

# name -> (frames, sample, the most that the learned model's mean may be, as a share of the classical one's)
SHIPPED = {
    "uamp_sbl": (32, "nmse", 0.002),
    "sbl_em": (8, "nmse", 0.5),
    "clustered_sbl": (8, "nmse", 0.35),
    "scma_mpa": (64, "ber", 0.98),
    "codebook": (4, "ber", 0.25),
    "codebook_rayleigh": (8, "ber", 0.8),
    "codebook_10x5": (4, "ber", 0.25),
    "likelihood": (2, "ber", 0.05),
    "likelihood_adc": (4, "ber", 0.6),
    "likelihood_impulses": (4, "ber", 0.3),
    "fixed_site": (2, "nmse", 0.5),
    "multi_user": (4, "error", 0.5),
    "multi_user_short": (30, "lost", 0.7),
    "phase_design": (4, "error", 1.05),
}
pytestmark = pytest.mark.parametrize("name", SHIPPED)


def test_is_small_plain_and_made_by_its_experiment(name):
    path = shipped("checkpoints") / f"{name}.pt"
    assert path.stat().st_size < 500_000 and torch.load(path, weights_only=True)["format_version"] == 1
    GlobalHydra.instance().clear()
    config, checkpoint = load_config("train", [f"experiment={name}"]), read_checkpoint(name)
    task = configured_task(config)
    assert checkpoint.make_task().describe() == task.describe()
    assert checkpoint.learned().describe() == task.build_model(config["model"]).unfold(**config["unfold"]).describe()
    assert checkpoint.unfolding == task.build_model(config["model"]).unfold(**config["unfold"]).unfolding
    assert TrainerSettings(**checkpoint.training["settings"]) == TrainerSettings(**config["trainer"])
    assert checkpoint.training["step"] == config["trainer"]["steps"]
    assert "untrained" in checkpoint.rivals() or "layers" not in checkpoint.unfolding
    assert "classical, tuned and converged" in checkpoint.rivals() or not config["trainer"]["tuning_steps"]


@pytest.mark.slow
@torch.no_grad()
def test_beats_the_classical_solver_at_equal_depth(name):
    frames, sample, share = SHIPPED[name]
    checkpoint = read_checkpoint(name)
    task = checkpoint.make_task()
    # The classical forms of a model with a learned codebook get that codebook too.
    rival = checkpoint.rivals()["untrained" if name.startswith("codebook") else "classical, equal depth"]

    def mean_of(model):
        batch = (task.suited_to(model) if task.kind == "scma" else task).frames(range(frames))
        return task.score(batch, model(*batch.inputs))[sample].double().mean()

    learned, classical = mean_of(checkpoint.learned()), mean_of(rival)
    assert learned < share * classical
