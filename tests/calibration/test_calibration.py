"""`calibrate`, against simulated sites whose errors are known."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from tests.conftest import ROOT
from tests.helpers import WIDE, results
from unfolded import (
    InputError,
    Scenario,
    calibrate,
    load_calibration,
    load_capture,
    load_model,
    make_receiver,
    make_task,
    multi_user_bound,
    plot_calibration,
    save_capture,
    simulate_fixed_site,
    simulate_multi_user,
)
from unfolded.cli import evaluate as evaluate_command
from unfolded.support.errors import Notice
from unfolded.system.fitting.shared import SharedFit
from unfolded.system.geometry.poses import moved, pose_slopes
from unfolded.system.hardware import antenna_gains

pytestmark = pytest.mark.usefixtures("without_gradients")

SITE = Scenario(ris_shape=(6, 6), antennas=8, slots=64, hardware_seed=5)
POSES = {"ris_position_error": 0.05, "ris_angle_error_deg": 1}
HARDWARE = {"phase_error_deg": 15, "gain_error_db": 1.5, "antenna_phase_error_deg": 12, "antenna_gain_error_db": 1}
SNR_DB = 25


def walk(scenario, frames=6, points=12, **options):
    """The observation, the survey of its first few positions, and the truth."""
    seen, truth = simulate_multi_user(scenario, SNR_DB, frames, split="train", **options)
    surveyed = truth.positions.double().clone()
    surveyed.view(-1, 3)[points:] = math.nan
    return seen, surveyed, truth


def later_scores(scenario, correct, frames=5, receiver=None, **options):
    task = make_task("multi_user", scenario=scenario, snr_db=SNR_DB, **options)
    batch = task.frames(frames)
    return task.score(batch, (receiver or make_receiver())(correct(*batch.inputs)))


def assert_near_bound(scores, most=1.5):
    assert scores["ratio"].square().mean().sqrt() < most
    assert scores["covered"].double().mean() > 0.8 and scores["reliable"].all()


@pytest.fixture(scope="module")
def site():
    scenario = SITE.replace(**POSES, **HARDWARE, element_response=[[0, 1, 0], [120, 0.8, 110], [240, 0.9, 250]])
    scenario = scenario.replace(phase_bits=2)
    seen, surveyed, truth = walk(scenario)
    return scenario, seen, surveyed, truth, calibrate(seen, surveyed)


def alike(found, true):
    """The largest difference of two sets of complex factors, once their common factor is taken out."""
    found, true = np.asarray(found), np.asarray(true)
    return np.abs(found * np.vdot(found, true) / np.vdot(found, found) - true).max()


def test_every_error_at_once_is_found_and_corrected(site):
    scenario, seen, _, truth, found = site
    assert np.abs(found.ris_positions - truth.true_ris.centre).max() < 0.04
    assert alike(found.antenna_gains, antenna_gains(scenario)) < 0.005
    for ris in range(2):
        assert alike(found(seen).ris_phases[0, ris], truth.ris_phases[0, ris]) < 0.04
    assert_near_bound(later_scores(scenario, found))
    assert later_scores(scenario, lambda seen: seen, frames=1)["error"].median() > 1
    assert all(word in str(found) for word in ("cm", "degrees", "dB", "12 surveyed")) and found.misfit_db < 0.5
    panels = plot_calibration(found).axes
    assert len(panels) == 8 and abs(np.median(panels[0].images[0].get_array().data)) < 1e-3


@pytest.mark.parametrize("receiver", [lambda: make_receiver("paper"), lambda: load_model("multi_user")])
def test_any_receiver_can_use_it(site, receiver):
    assert later_scores(site[0], site[-1], 1, receiver())["error"].median() < 0.3


def test_a_perfect_site_is_left_as_described():
    seen, surveyed, _ = walk(SITE, 3)
    corrected = calibrate(seen, surveyed)(seen)
    assert torch.equal(corrected.y, seen.y) and torch.equal(corrected.ris_phases, seen.ris_phases)
    assert np.array_equal(corrected.ris_positions, seen.ris_positions) and corrected.pose_error.any()


def test_it_converges_from_far_off_and_names_wrong_surveys():
    scenario = SITE.replace(ris_position_error=0.3, ris_angle_error_deg=5)
    seen, surveyed, _ = walk(scenario, 4, 14)
    surveyed[0, 2, 2] += 0.25
    surveyed[1, 4] = surveyed[1, 4, [1, 0, 2]] + 3
    with pytest.warns(Notice, match=r"surveyed\[0, 2\], surveyed\[1, 4\]"):
        found = calibrate(seen, surveyed)
    assert found.left_out.tolist() == [[0, 2], [1, 4]]
    assert_near_bound(later_scores(scenario, found))


def test_a_survey_that_is_worse_than_stated_widens_the_covariance():
    scenario = SITE.replace(**POSES)
    seen, surveyed, _ = walk(scenario, 4, 18)
    with pytest.warns(Notice, match="fit worse than stated"):
        found = calibrate(seen, surveyed.numpy() + 0.1 * np.random.default_rng(0).normal(size=surveyed.shape))
    assert 0.05 < found.survey_error < 0.3 and len(found.left_out) == 0
    assert later_scores(scenario, found)["covered"].double().mean() > 0.8


@pytest.mark.parametrize("is_flat", [False, True])
def test_in_a_wide_band_with_synchronised_clocks(is_flat):
    scenario = SITE.replace(**POSES, **WIDE, slots=24, clock_error=0, phase_error_deg=10, paths=1)

    def told(seen):
        return seen.replace(ris_bs_channel=seen.ris_bs_channel[:, :, 3]) if is_flat else seen

    seen, surveyed, _ = walk(scenario, 4, 18)
    found = calibrate(told(seen), surveyed)
    assert_near_bound(later_scores(scenario, lambda seen: found(told(seen)), 3), 2)


@pytest.mark.slow
def test_with_h_estimated_on_the_same_hardware():
    options = {"channel": "estimated", "site_slots": 96, "site_snr_db": 35, "walk_frames": 3, "surveyed_points": 12}
    scenario = SITE.replace(**POSES, phase_error_deg=10, paths=2)
    assert_near_bound(later_scores(scenario, lambda seen: seen, 3, **options), 2)


class Loss(torch.nn.Module):
    """Not a function of the element's own phase alone: it couples neighbours too."""

    def __init__(self, depth=0.0, coupling=0j):
        super().__init__()
        self.depth, self.coupling = (torch.nn.Parameter(torch.tensor(x)) for x in (depth, coupling))

    def forward(self, phases):
        return phases * (1 - self.depth * phases.angle().sin() ** 2) + self.coupling * phases.roll(1, -1)


def test_a_users_module_stands_in_for_the_curve(tmp_path):
    true, mine = Loss(0.3, 0.05 - 0.1j), Loss()
    seen, surveyed, truth = walk(SITE, 3, ris_response=true)
    assert seen.ris_phases.abs().allclose(torch.tensor(1.0)) and truth.ris_phases.allclose(
        true(seen.ris_phases), atol=1e-6
    )
    found = calibrate(seen, surveyed, response=mine)
    assert mine.depth == 0 and abs(found.response_module.depth - 0.3) < 0.005
    assert abs(found.response_module.coupling - true.coupling) < 0.005
    found.save(path := tmp_path / "own.npz")
    with pytest.raises(InputError, match="response=Module"):
        load_calibration(path)
    torch.testing.assert_close(load_calibration(path, Loss(0.1))(seen).ris_phases, found(seen).ris_phases)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_it_is_stored_whole_and_so_are_corrected_frames(site, tmp_path, suffix):
    _, seen, _, _, found = site
    found.save(path := tmp_path / f"site.{suffix}")
    with pytest.raises(InputError, match="exists"):
        found.save(path)
    loaded = load_calibration(path)
    assert str(loaded) == str(found) and torch.equal(loaded(seen).ris_phases, found(seen).ris_phases)
    for name, frames in {"raw": seen, "corrected": found(seen)}.items():
        save_capture(capture := tmp_path / f"{name}.{suffix}", frames)
        np.testing.assert_allclose(load_capture(capture).pose_modes, frames.pose_modes)
    with pytest.raises(InputError, match="has no array nominal_positions"):
        load_calibration(capture)


def test_the_stored_calibration_still_corrects_its_site(site):
    assert_near_bound(later_scores(site[0], load_calibration(ROOT / "tests/stored/1/calibration.npz"), 2), 2)


def test_it_follows_the_device_and_the_precision(site):
    for simulate in (simulate_multi_user, simulate_fixed_site):
        seen = site[-1](simulate(site[0], 0, dtype=torch.complex128, device="meta")[0])
        assert seen.y.is_meta and seen.ris_phases.is_meta and seen.ris_phases.dtype == torch.complex128


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"ris_shape": (4, 9)}, "ris_shape"),
        ({"antennas": 4}, "number of antennas"),
        ({"ris_positions": SITE.ris_positions[::-1]}, "ris_positions"),
        ({"ris_positions": SITE.ris_positions[:1]}, "ris_positions"),
        ({"ris_spacing": 0.4}, "ris_spacing"),
    ],
)
def test_other_arrays_are_refused(site, changes, named):
    with pytest.raises(InputError, match=f"for other arrays: its {named}"):
        site[-1](simulate_multi_user(SITE.replace(slots=2, **changes), 0)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "slip",
    [lambda x: x.nan_to_num(0), lambda x: 100 * x, lambda x: x[..., [1, 0, 2]], lambda x: x.roll(1, 1)],
    ids=["zero for unknown", "centimetres", "other axes", "other order"],
)
def test_a_survey_that_fits_no_site_is_refused(slip):
    seen, surveyed, _ = walk(SITE.replace(slots=32, **POSES), 1, 3)
    with pytest.raises(InputError, match=r"in metres.*NaN and not 0"):
        calibrate(seen, slip(surveyed))


def test_bad_surveys_and_frames_get_a_message(site):
    _, seen, surveyed, _, found = site
    two, line, partly = surveyed.clone(), surveyed.clone(), surveyed.clone()
    two.view(-1, 3)[2:] = math.nan
    line[:2, :, 1:] = 7
    partly[3, 1, 0] = 1
    for points, message in [
        (two, "2 different positions.*at least 1 more"),
        (two[:1].expand(6, -1, -1), "2 different positions"),
        (line, "one line.*to its side"),
        (partly, r"surveyed\[3, 1\]"),
        (surveyed[:2], r"\[B=6, K=6, 3\]"),
    ]:
        with pytest.raises(InputError, match=message):
            calibrate(seen, points)
    for again in (found, lambda frames: calibrate(frames, surveyed)):
        with pytest.raises(InputError, match="calibrated already"):
            again(found(seen))
    with pytest.raises(InputError, match="Did you mean 'ris_phases'"):
        seen.replace(ris_phase=1)


def test_one_command_calibrates_and_one_option_applies_it(command, tmp_path):
    scenario = SITE.replace(**POSES)
    seen, surveyed, truth = walk(scenario, 3)
    save_capture("frames.npz", seen, truth)
    np.savez("walk.npz", **np.load("frames.npz"), surveyed_positions=surveyed, survey_error=0.002)
    assert "turned by" in command(evaluate_command, "input=walk.npz", "calibrate=true", "output_dir=site")
    assert (
        load_calibration("site/calibration.npz").survey_error == 0.002 and (tmp_path / "site/calibration.png").exists()
    )
    save_capture("later.npz", *simulate_multi_user(scenario, SNR_DB, 2))
    assert repr(load_calibration("site")) == repr(load_calibration("site/calibration.npz"))
    command(
        evaluate_command, "input=later.npz", "receiver=refined", "calibration=site/calibration.npz", "output_dir=out"
    )
    assert float(next(row for row in results("out") if row["metric"] == "median_error_m")["estimate"]) < 0.1


@pytest.mark.parametrize("band", [{}, WIDE | {"slots": 24, "clock_error": 0}], ids=["narrow", "wide"])
def test_a_stated_error_of_the_poses_widens_the_covariance(band):
    task = make_task("multi_user", scenario=SITE, snr_db=SNR_DB, new_sites=True, **POSES, **band)
    scores = [task.score(batch, make_receiver()(*batch.inputs)) for batch in (task.frames([n]) for n in range(8))]
    covered, ratio = (torch.cat([each[name] for each in scores]).double() for name in ("covered", "ratio"))
    assert covered.mean() > 0.85 and ratio.median() > 10


def test_the_bound_after_a_walk_falls_to_that_of_a_known_site():
    task = make_task("multi_user", scenario=SITE.replace(slots=16, **POSES), walk_frames=10)
    batch = task.frames(1)
    known = multi_user_bound(batch.inputs[0], batch.truth).position_error
    ratios = [
        (task.replace(surveyed_points=n)._walk.least_error(task.scenario, batch) / known).mean() for n in (1, 4, 60)
    ]
    assert ratios[0] > ratios[1] > ratios[2] > 1 and ratios[2] < 1.03


@pytest.mark.parametrize("changes", [{}, {"wavefront": "spherical", **WIDE}], ids=["plain", "near and wide"])
def test_pose_slopes_match_finite_differences(changes):
    anchors, point = Scenario(**changes).anchors, torch.tensor([12.0, 7, 3], dtype=torch.float64)
    slopes = pose_slopes(anchors, point[None])
    for index, step in enumerate(1e-6 * np.eye(6)):
        ahead, behind = (
            type(anchors)(moved(anchors.ris, np.tile(sign * step, (2, 1))), None, anchors.clock_error).sight(point)
            for sign in (1, -1)
        )
        torch.testing.assert_close(slopes[..., index], (ahead - behind) / 2e-6, atol=1e-7, rtol=1e-6)


def test_the_schur_complement_is_the_joint_fit_and_an_idle_group_stays_nominal():
    generator = torch.Generator().manual_seed(0)
    jacobian, noise = (torch.randn(5, 40, n, generator=generator, dtype=torch.float64) for n in (8, 1))
    y = jacobian @ torch.tensor([[1.0, -2, 0.5, 0, 0, 0, 3, 3]], dtype=torch.float64).T + noise
    fit = SharedFit.of(jacobian.mT @ jacobian, (jacobian.mT @ y)[..., 0], 6)
    whole = torch.cat([jacobian[..., :6].flatten(0, 1), torch.block_diag(*jacobian[..., 6:])], 1)
    zero = torch.zeros(6, dtype=torch.float64)
    mean, covariance = fit.posterior(zero, zero + 1e4)
    torch.testing.assert_close(mean, torch.linalg.lstsq(whole, y.flatten(0, 1)).solution[:6, 0])
    torch.testing.assert_close(covariance, (whole.T @ whole).inverse()[:6, :6])
    assert (fit.supported(zero, zero + 10, torch.arange(6) // 3) > 0).tolist() == [True] * 3 + [False] * 3


def test_the_simulators_errors_have_their_form_and_size():
    scenario = Scenario(slots=8, antennas=400, ris_shape=(2, 2), element_response="varactor")
    seen, truth = simulate_multi_user(scenario, 0)
    amplitude = 0.2 + 0.8 * ((torch.sin(seen.ris_phases.angle() - 0.43 * math.pi) + 1) / 2) ** 1.6
    torch.testing.assert_close(truth.ris_phases, amplitude * seen.ris_phases)

    chains = simulate_multi_user(scenario.replace(antenna_phase_error_deg=10, antenna_gain_error_db=2), 0)[0].y / seen.y
    torch.testing.assert_close(chains, chains[:, :1, :1].expand_as(chains))
    assert (math.degrees(chains.angle().std()), 20 * chains.abs().log10().std()) == pytest.approx((10, 2), rel=0.1)

    seen, truth = simulate_multi_user(scenario.replace(phase_bits=1, element_response=[[180, 0.5, 90], [0, 1, 0]]), 0)
    torch.testing.assert_close(truth.ris_phases, torch.where(seen.ris_phases.real > 0, 1, 0.5j))

    small = Scenario(slots=1, ris_shape=(2, 2), ris_angle_error_deg=2)
    frames = [simulate_multi_user(small.replace(hardware_seed=seed), 0)[1].true_ris.frame for seed in range(40)]
    turns = Rotation.from_matrix(np.concatenate(frames).swapaxes(1, 2) @ small.ris.frame[0]).as_rotvec(degrees=True)
    assert turns.std() == pytest.approx(2, rel=0.15)


def test_gradients_reach_a_users_response_through_the_simulator():
    with torch.enable_grad():
        seen, _ = simulate_multi_user(SITE.replace(slots=2), 0, ris_response=(mine := Loss(0.1)))
        seen.y.abs().sum().backward()
    assert mine.depth.grad != 0
    with pytest.raises(InputError, match="ris_response must map the complex factors"):
        simulate_multi_user(SITE.replace(slots=2), 0, ris_response=torch.angle)
