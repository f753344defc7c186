"""Priors on positions, and the tracker that feeds them back."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import chi2

import unfolded
from tests.helpers import SMALL, outputs, results
from tests.meta_device import on_meta
from tests.walks import BLOCKED_FRAMES, EVENT, blocked, jumping
from unfolded import InputError, Tracker, load_scenario, make_receiver, simulate_multi_user, simulate_walk
from unfolded.cli import evaluate
from unfolded.receivers import Reason
from unfolded.support.tensors import cast, joined, take

pytestmark = pytest.mark.usefixtures("without_gradients")
EIGHT = load_scenario("paper", slots=8)
EYE = torch.eye(3)


def distance(estimate, positions):
    miss = (estimate.positions - positions).double()
    return (miss * torch.linalg.solve(estimate.position_covariance.double(), miss)).sum(-1)


def near(seen, truth, spread):
    noise = torch.randn(truth.positions.shape, generator=torch.Generator().manual_seed(0))
    return seen.replace(prior_positions=truth.positions + spread * noise, prior_covariance=spread**2 * EYE)


@pytest.mark.parametrize(
    "site",
    [{}, {"wavefront": "spherical", "frequency_offset": 0.2}, {"slots": 12, "subcarriers": 8, "clock_error": 1e-9}],
    ids=str,
)
def test_a_prior_enters_as_the_product_of_two_gaussians(site):
    seen, truth = simulate_multi_user(load_scenario("paper", **{"slots": 32} | site), 15, 2, dtype=torch.complex128)
    told = near(seen, truth, 0.02)
    alone, fused = make_receiver()(seen), make_receiver()(told)
    information = alone.position_covariance.inverse()
    covariance = (information + EYE / 0.02**2).inverse()
    mean = (
        told.prior_positions + (covariance @ information @ (alone.positions - told.prior_positions)[..., None])[..., 0]
    )
    assert fused.uses_prior.all() and fused.reliable.all() and distance(fused, mean).max() < 0.3
    assert torch.allclose(fused.position_covariance.det() / covariance.det(), torch.tensor(1.0).double(), atol=0.35)


def test_a_wrong_prior_is_dropped_and_a_frame_without_one_is_untouched():
    seen, truth = simulate_multi_user(load_scenario("paper", slots=16), 15, 4)
    told = near(seen, truth, 0.03)
    told.prior_positions[0] = math.nan
    told.prior_positions[1:, 0] += torch.tensor([[0, 5.0, 0], [1.0, 0, 0], [-200, 0, 0]])
    alone, found = make_receiver()(seen), make_receiver()(told)
    assert torch.equal(found.positions[0], alone.positions[0]) and torch.equal(found.llr[0], alone.llr[0])
    assert found.uses_prior.tolist() == [[False] * 6] + [[False] + [True] * 5] * 3
    assert found.reliable.all() and distance(found, truth.positions).max() < chi2.ppf(0.9999, 3)


def test_a_prior_guides_the_search_in_three_slots():
    seen, truth = simulate_multi_user(load_scenario("paper", slots=3), 15, 8)
    found = make_receiver(iterations=10)(near(seen, truth, 0.04))
    assert found.reliable.float().mean() > 0.6 and (found.bits != truth.bits).float().mean() < 0.03
    assert (distance(found, truth.positions)[found.reliable] < chi2.ppf(0.95, 3)).float().mean() > 0.85


def test_a_prior_gives_the_distance_that_one_ris_lacks():
    seen, truth = simulate_multi_user(load_scenario("paper", slots=32, ris_positions=[[-30, 28, 21]]), 15, 2)
    found = make_receiver()(near(seen, truth, 0.1))
    assert found.uses_prior.all() and distance(found, truth.positions).max() < chi2.ppf(0.9999, 3)
    assert torch.allclose(found.position_covariance.diagonal(dim1=2, dim2=3).sum(2), torch.tensor(0.01), rtol=0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prior_covariance": -EYE}, r"prior_covariance\[0, 0\] is not symmetric and positive definite"),
        ({"prior_covariance": torch.ones(3, 3)}, "positive definite"),
        ({"prior_covariance": EYE + torch.ones(3, 3).triu(1) / 9}, "symmetric"),
        ({"prior_covariance": EYE * math.nan}, "positive definite"),
        ({"prior_covariance": None}, "go together"),
        ({"prior_positions": torch.zeros(1, 5, 3)}, "prior_positions must have shape"),
        ({"prior_llr": torch.zeros(1, 6, 8, 3)}, "prior_llr must have 2 bits"),
    ],
)
def test_a_bad_prior_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        make_receiver()(near(*simulate_multi_user(EIGHT, 15), 0.1).replace(**changes))


class Fixes:
    """A receiver whose errors are Gaussian, and which reads each frame's truth from its y."""

    def __init__(self, spread):
        self.covariance = torch.diag(torch.tensor(spread).double() ** 2)

    def __call__(self, seen):
        positions = seen.y[:, 0, 0, :3].real.double()[:, None].expand(-1, 6, 3)
        return {"positions": positions, "position_covariance": self.covariance.expand(len(seen.y), 6, 3, 3)}

    def frames(self, positions):
        seen = simulate_multi_user(
            load_scenario("paper", slots=1, **SMALL), 15, len(positions), dtype=torch.complex128
        )[0]
        seen.y[:, 0, 0, :3] = torch.as_tensor(positions)
        return seen


def test_without_acceleration_the_track_is_the_least_squares_line_at_uneven_times():
    rng, fixes = np.random.default_rng(0), Fixes([0.05, 0.01, 0.02])
    times = 1.7e9 + np.sort(rng.uniform(0, 1, 12))
    positions = (
        [20, 10, 5] + (times - times[0])[:, None] * [1, -1, 0] + rng.standard_normal((12, 3)) * [0.05, 0.01, 0.02]
    )
    found = Tracker(fixes, acceleration=0, speed=1e3)(fixes.frames(positions), times)
    velocity, last = np.polyfit(times - times[-1], positions, 1)
    assert np.allclose(found.positions[-1, 0], last, atol=1e-5) and np.allclose(
        found.velocities[-1, 0], velocity, atol=1e-4
    )


def test_the_posterior_bound_is_the_inverse_of_the_whole_tracks_information():
    seen, truth = blocked(EIGHT, 12, 0)
    alone = unfolded.multi_user_bound(seen, truth).position_covariance[:, 0].numpy()
    dt, information = 0.01, np.zeros((72, 72))
    information[:6, :6] = np.diag([1e-6] * 3 + [1.5**-2] * 3)
    step = np.hstack([-np.kron([[1, dt], [0, 1]], np.eye(3)), np.eye(6)])
    noise = 0.4**2 * np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(3))
    for n in range(11):
        information[6 * n : 6 * n + 12, 6 * n : 6 * n + 12] += step.T @ np.linalg.solve(noise, step)
    for n in range(EVENT):
        information[6 * n : 6 * n + 3, 6 * n : 6 * n + 3] += np.linalg.inv(alone[n])
    assert np.allclose(unfolded.tracking_bound(seen, truth)[-1, 0], np.linalg.inv(information)[66:69, 66:69], rtol=1e-4)


def test_a_simulated_walk_keeps_its_speed_its_region_and_its_doppler_shifts():
    scenario = load_scenario("paper", slots=2, **SMALL)
    seen, truth = simulate_walk(scenario, 15, 300, 0.1, dtype=torch.complex128)
    assert torch.allclose(truth.positions.diff(dim=0), 0.1 * truth.velocities[:-1])
    assert torch.allclose(truth.velocities.norm(dim=-1), torch.tensor(1.5).double())
    assert (truth.positions[..., :2] - torch.tensor([20, 15])).abs().max() < 14 and (
        seen.ris_bs_channel.diff(dim=0) == 0
    ).all()
    ranges = (truth.positions[..., None, :] - torch.tensor(scenario.ris_positions)).norm(dim=-1)
    hertz = -ranges.diff(dim=0) / 0.1 / scenario.wavelength
    assert torch.allclose(truth.frequency_offset[:-1] * 120e3 / 2, hertz, atol=0.5)


@pytest.fixture(scope="module")
def followed():
    """A walk with a jump and one with a blockage, side by side."""
    task = unfolded.make_task("tracking", slots=8, walk_frames=EVENT + BLOCKED_FRAMES + 3)
    batch = task.batch_of([walk(EIGHT, task.walk_frames, 1) for walk in (jumping, lambda *x: _all_but(*blocked(*x)))])
    with torch.no_grad():
        return task, batch, Tracker(make_receiver())(*batch.inputs)


def _all_but(seen, truth):
    """A truth of the same kind as that of a walk on which everybody sends."""
    return seen, type(truth)(**vars(truth) | {"active": None})


@pytest.mark.slow
def test_tracks_reach_the_posterior_bound(followed):
    task, batch, found = followed
    scores = {
        name: x.view(2, -1, 6)[..., 1:] for name, x in task.score(batch, found).items() if name in ("ratio", "covered")
    }
    assert scores["ratio"].square().mean().sqrt() < 1.2 and scores["covered"].double().mean() > 0.9


def test_a_user_is_found_again_and_is_not_reliable_while_wrong(followed):
    _, batch, found = followed
    reason = found.reason.view(2, -1, 6)[..., 0]
    miss = distance(found, batch.truth.positions.flatten(0, 1)).view(2, -1, 6)[..., 0]
    assert reason[0, EVENT] != Reason.NONE and (reason[0, EVENT + 4 :] == Reason.NONE).float().mean() > 0.9
    assert (reason[1, EVENT:-3] == Reason.SILENT).all() and reason[1, -3] == Reason.NONE
    assert miss[reason == Reason.NONE].max() < chi2.ppf(0.9999, 3) and miss[1].max() < chi2.ppf(0.9999, 3)


def test_frames_one_at_a_time_give_the_whole_recordings_result():
    times = [0, 0.004, 0.03, 0.03]
    seen = simulate_walk(EIGHT, 15, 4, times=times)[0]
    tracker = Tracker(unfolded.load_model("multi_user_short"))
    whole = tracker(seen, times)
    with pytest.raises(InputError, match=r"goes back 0\.03 s from the last call"):
        tracker(seen, times)
    tracker.reset()
    parts = joined([tracker(take(seen, [n]), times[n : n + 1]) for n in range(4)])
    assert whole.uses_prior[1:].any() and all(
        torch.equal(x, getattr(parts, name)) for name, x in outputs(whole).items()
    )
    with pytest.raises(InputError, match="times goes backward at frame 2"):
        Tracker(make_receiver())(seen, [0, 2, 1, 3])


def test_errors_that_frames_share_do_not_average_out():
    scenario = load_scenario("paper", slots=16, ris_angle_error_deg=0.02)
    seen, truth = simulate_walk(scenario, 15, 8)
    found, alone = Tracker(make_receiver())(seen), make_receiver()(take(seen, [7]))
    spread = [x.position_covariance[-1].diagonal(dim1=1, dim2=2).sum(1) for x in (found, alone)]
    assert found.reliable[-1].all() and (spread[0] > 0.9 * spread[1]).all()
    assert distance(found, truth.positions).max() < chi2.ppf(0.999, 3)


def test_priors_and_the_tracker_follow_the_device():
    seen = near(*simulate_multi_user(load_scenario("paper", slots=4, **SMALL), 15, 2), 0.1)
    seen = cast(seen.replace(prior_llr=torch.zeros(2, 6, 4, 2)), torch.complex64)
    found = on_meta(Tracker(make_receiver(iterations=1, reflections=None)), seen)
    assert found.positions.is_meta and found.positions.dtype == found.velocities.dtype == torch.float32


@pytest.mark.draws
def test_the_command_tracks_a_capture_at_its_times(command):
    times = [0, 0.01, 0.05]
    seen, truth = simulate_walk(load_scenario("paper", slots=16), 15, 3, times=times)
    unfolded.save_capture("plain.npz", seen)
    np.savez("walk.npz", **np.load("plain.npz"), times=times)
    command(evaluate, "input=walk.npz", "receiver=refined", "track=true", "batch_size=2", "output_dir=out")
    expected = Tracker(make_receiver())(unfolded.load_capture("walk.npz"), times)
    assert np.allclose(np.load("out/estimates.npz")["velocities"], expected.velocities)
    assert (expected.positions - truth.positions).norm(dim=-1).max() < 0.2
    with pytest.raises(SystemExit, match="input has times"):
        command(evaluate, "input=walk.npz", "receiver=refined", "track={interval:0.1}", "output_dir=other")


@pytest.mark.slow
def test_the_experiment_compares_with_a_kalman_filter(command):
    short = ["task.walk_frames=3", "task.unscored_frames=1", "scenario.slots=16", "trials=2", "workers=1"]
    command(evaluate, "experiment=walks", *short, "output_dir=out")
    errors = {row["method"]: float(row["estimate"]) for row in results("out") if row["metric"] == "rmse_m"}
    assert errors["Tracker"] == pytest.approx(errors["Kalman filter outside"], rel=0.1) and len(errors) == 4
