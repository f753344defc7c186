"""The tuner's rules, on scores that are made up so that the right choice is known, and the rivals of a checkpoint."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from tests.helpers import jiggle
from unfolded import InputError, Metric, SblEm, UampSbl, load_model, make_receiver, make_task, train
from unfolded.solvers.sparse.variance_updates import ConvolutionalUpdate, NeighbourAverage
from unfolded.support.errors import Notice
from unfolded.training.checkpoints import BEST_RIVAL, TIMED_RIVAL, UNTRAINED, Checkpoint, read_checkpoint, weights_of
from unfolded.training.scores import Criterion, Scores
from unfolded.training.tuner import Setting, Tuner

FRAMES = 40
ERRORS = np.random.default_rng(0).uniform(1, 2, FRAMES)
MEAN, MEDIAN = (Criterion(Metric("error", "", "error", reduce)) for reduce in ("mean", "median"))
DEFAULT = Setting(UampSbl(100, 1e-10, shape_scale=0.5).describe(), None, 1)
TASK = make_task("sparse", rows=20, columns=30, frames_per_matrix=8)
QUICK = {"batch_size": 4, "validation_frames": 8, "tuning_steps": 0}


def scores(errors, seconds=1.0, iterations=None):
    return Scores({"error": errors}, errors, seconds, iterations)


def best(errors_of, grid, criterion=MEAN, option="shape_scale", default=DEFAULT):
    return Tuner(default, lambda setting: scores(errors_of(setting.model)), criterion).best([default], {option: grid})


def test_the_default_is_a_candidate_even_if_the_grid_leaves_it_out():
    assert best(lambda model: ERRORS * (1 if model == DEFAULT.model else 1.5), [1.0, 2.0]) is DEFAULT


@pytest.mark.parametrize(("noise", "wins"), [(0.02, True), (0.5, False)])
def test_a_lead_must_be_beyond_the_noise(noise, wins):
    # The same lead in the mean, and a better tail.
    errors = ERRORS - 0.05 + noise * np.where(np.median(ERRORS) > ERRORS, 1, -1)
    found = best(lambda model: errors if model["shape_scale"] == 1 else ERRORS, [1.0])
    assert (found is not DEFAULT) == wins


def test_the_best_of_many_must_lead_by_more():
    errors = ERRORS - 0.05 + 0.14 * np.where(np.median(ERRORS) > ERRORS, 1, -1)
    assert MEAN.is_ahead(scores(errors), scores(ERRORS)) and not MEAN.is_ahead(scores(errors), scores(ERRORS), 30)


@pytest.mark.parametrize("failure", [50.0, math.nan])
def test_a_better_median_does_not_excuse_a_worse_tail(failure):
    errors = {0.5: ERRORS, 1.0: np.append(ERRORS[:-1] / 4, failure), 2.0: ERRORS / 2}
    found = best(lambda model: errors.get(model["shape_scale"], ERRORS), [0.5, 1.0, 2.0], MEDIAN)
    assert found.model["shape_scale"] == 2.0


@pytest.mark.parametrize(
    ("option", "grid", "optimum"),
    [("shape_scale", [0.5, 1.0], 8.0), ("shape_scale", [0.5, 1.0], 0.125), ("iterations", [100, 50], 400)],
)
def test_a_best_value_at_an_edge_extends_the_grid(option, grid, optimum):
    found = best(lambda model: ERRORS * (1 + abs(math.log(model[option] / optimum))), grid, option=option)
    assert found.model[option] == optimum


def test_a_grid_grows_only_as_far_as_the_solver_allows():
    default = Setting(make_receiver().describe(), None, 1)
    found = best(lambda model: ERRORS / model["acquire"]["damping"], [0.6, 0.8], MEAN, "acquire/damping", default)
    assert 0.9 < found.model["acquire"]["damping"] <= 1


def test_the_stopping_rule_is_loosened_only_while_that_costs_nothing():
    found = best(lambda model: ERRORS / model["shape_scale"] * (1.2 if model["tolerance"] > 2e-7 else 1), [1.0])
    assert found.model["tolerance"] == pytest.approx(1e-7)


@pytest.mark.parametrize("seconds", [20.0, 900.0])
def test_the_rival_at_equal_time_is_cut_short_or_restarted_to_use_that_time(seconds):
    def measure(setting):
        steps = setting.model["iterations"] * (1 + setting.restarts)
        return scores(ERRORS / steps, steps, np.full(FRAMES, steps))

    found = Tuner(DEFAULT, measure, MEAN).best_within(seconds)
    assert 0.9 * seconds <= measure(found).seconds <= 1.2 * seconds
    assert (found.restarts > 1) == (found.model["iterations"] == 100) == (seconds > 200)


def test_a_default_that_is_only_a_little_slower_is_not_cut_short():
    def measure(setting):
        return scores(ERRORS / setting.model["iterations"], setting.model["iterations"])

    assert Tuner(DEFAULT, measure, MEAN).best_within(60.0) is DEFAULT


def test_rivals_get_the_baselines_prior_and_the_models_restart_but_no_idle_network(tmp_path):
    model = SblEm(6, 1e-3, update=ConvolutionalUpdate(2, 2)).unfold(layers=2)
    baseline, task = SblEm(6, 1e-3, update=NeighbourAverage()), make_task("clustered")
    options = QUICK | {"steps": 1, "tuning_steps": 1, "rival": {"update/weight": [0.25]}}
    rivals = read_checkpoint(train(model, task, tmp_path, baseline=baseline, **options)).rivals()
    assert rivals["classical, tuned"].update is None and rivals["classical, equal depth"].update is None
    assert isinstance(rivals[BEST_RIVAL].update, NeighbourAverage) and TIMED_RIVAL in rivals
    assert len(rivals[BEST_RIVAL]._restarts) == len(model._restarts) == 1


def test_classical_rivals_get_the_learned_phases_and_the_untrained_model_its_own():
    checkpoint = read_checkpoint("phase_design")
    rivals, learned = checkpoint.rivals(), checkpoint.learned().design.weigh_modes.weights[-1]
    assert not rivals.pop(UNTRAINED).design.weigh_modes.weights[-1].any() and learned.any()
    assert rivals and all(torch.equal(rival.design.weigh_modes.weights[-1], learned) for rival in rivals.values())


@torch.no_grad()
def test_the_untrained_rival_is_the_model_at_its_start():
    model, inputs = UampSbl(30, 1e-4).unfold(hidden=2, layers=3), TASK.frames(range(2)).inputs
    before = model(*inputs).mean
    assert torch.equal(Checkpoint.of(jiggle(model, 0.1), TASK).rivals()[UNTRAINED](*inputs).mean, before)


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor(0.1))

    def forward(self, A, y):
        return {"mean": self.scale * (A.mT @ y[..., None])[..., 0]}


def test_a_plain_module_is_shown_beside_its_first_weights(tmp_path):
    checkpoint = read_checkpoint(train(Scaled(), TASK, tmp_path, steps=2, **QUICK))
    assert checkpoint.rivals()[UNTRAINED].scale == 0.1 != checkpoint.learned().scale
    assert replace(checkpoint, training={}).rivals() == {}


@pytest.mark.filterwarnings("ignore:Training made the model worse")
def test_weights_that_are_behind_their_start_are_not_kept_but_a_run_resumes_from_them(tmp_path):
    options, model = QUICK | {"learning_rate": 3.0}, UampSbl(4)
    with pytest.warns(Notice, match="keeps the weights of the start"):
        train(model, TASK, tmp_path / "a", steps=1, **options)
    assert not any(x.any() for each in (model, load_model(tmp_path / "a")) for x in weights_of(each).values())
    resumed, unbroken = (
        read_checkpoint(train(UampSbl(4), TASK, tmp_path / name, steps=2, resume=name == "a", **options)).training
        for name in "ab"
    )
    torch.testing.assert_close(resumed["last"], unbroken["last"], rtol=0, atol=0)
    assert resumed["last"]["step_size.offset"].any()


def test_one_new_failure_counts_as_behind_and_noise_does_not():
    noisy = ERRORS + 0.03 + 0.3 * np.where(np.median(ERRORS) > ERRORS, 1, -1)
    assert MEAN.is_behind(scores(np.append(ERRORS[:-1], 50)), scores(ERRORS))
    assert not MEAN.is_behind(scores(noisy), scores(ERRORS))


def test_a_misspelt_metric_is_refused_before_training(tmp_path):
    with pytest.raises(InputError, match=r"trainer\.rival_metric"):
        train(UampSbl(2), TASK, tmp_path, rival_metric="nmse_bd")
    assert not list(tmp_path.iterdir())
