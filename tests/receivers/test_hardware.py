"""Impairments, and the calibration that learns them."""

import math

import pytest
import torch

from tests.helpers import scores
from unfolded import InputError, Scenario, load_model, make_receiver, make_task, simulate_multi_user, train
from unfolded.receivers import ElementCalibration


def test_element_errors_have_their_size_and_stay_fixed():
    scenario = Scenario(phase_error_deg=20, gain_error_db=1, slots=2, ris_shape=(30, 30))
    frames = [
        simulate_multi_user(scenario, 0, 2, split=split, seed=seed) for split, seed in (("train", 0), ("test", 1))
    ]
    errors = torch.cat([truth.ris_phases / seen.ris_phases for seen, truth in frames])
    torch.testing.assert_close(errors, errors[:1, :, :1].expand_as(errors))
    assert math.degrees(errors.angle().std()) == pytest.approx(20, rel=0.05)
    assert float(20 * errors.abs().log10().std()) == pytest.approx(1, rel=0.05)
    seen, truth = simulate_multi_user(scenario.replace(hardware_seed=1), 0)
    assert not torch.allclose(truth.ris_phases / seen.ris_phases, errors[:1], atol=0.1)


def test_a_misplaced_ris_is_not_told_to_the_receiver():
    (seen, truth), (_, ideal) = (simulate_multi_user(Scenario(ris_position_error=e, slots=1), 0) for e in (0.1, 0))
    assert seen.ris_positions.tolist() == [list(position) for position in Scenario().ris_positions]
    assert 3e-4 < (truth.user_paths.angles - ideal.user_paths.angles).square().mean().sqrt() < 6e-3


@torch.no_grad()
def test_unequal_users_are_all_located():
    task = make_task("multi_user", power_spread_db=20, slots=128)
    decibels = 20 * task.frames(range(20)).truth.user_paths.gains.abs().log10()
    assert -10 <= decibels.min() < -9 and 9 < decibels.max() <= 10
    assert scores(task, make_receiver(), 4)["ratio"].max() < 4


@pytest.mark.slow
def test_calibration_is_learned_from_users_at_known_positions(tmp_path):
    task = make_task("multi_user", ris_shape=(5, 5), slots=64, phase_error_deg=20, hardware_seed=3, snr_db=15)
    model = make_receiver(iterations=5, track=None, reflections=None, calibration=ElementCalibration(2, 25))
    settings = {"steps": 130, "batch_size": 1, "network_learning_rate": 0.05, "half_life": 18, "validation_frames": 1}
    train(model, task, tmp_path, layer_decay=0, detach_every=1, frozen=["detect", "acquire", "refine"], **settings)
    with torch.no_grad():
        learned, classical = (scores(task, m, 10)["error"].median() for m in (load_model(tmp_path), make_receiver()))
        oracle = scores(task.replace(oracle_calibration=True), make_receiver(), 10)["error"].median()
    assert learned < 1.5 * oracle and classical > 3 * oracle


def test_a_calibration_belongs_to_its_site():
    with pytest.raises(InputError, match="2 RISs of 144 elements"):
        load_model("calibration")(simulate_multi_user(Scenario(ris_shape=(4, 4), slots=4), 10)[0])
