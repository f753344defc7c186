"""Direct paths, frequency offsets, uneven phases and distortion, none of which the receiver is told of."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import chi2

from tests.conftest import ROOT
from tests.helpers import outputs, scores
from tests.meta_device import on_meta
from tests.sounding import matched_filter, sounding
from unfolded import (
    Scenario,
    load_capture,
    make_receiver,
    make_task,
    multi_user_bound,
    save_capture,
    simulate_fixed_site,
    simulate_multi_user,
)
from unfolded.cli import evaluate
from unfolded.support.tensors import cast, take
from unfolded.system.channels import rotation, transmit

pytestmark = pytest.mark.usefixtures("without_gradients")
MEDIUM = {"ris_shape": (8, 8), "slots": 128}
EFFECTS = {
    "a weak direct path": {"direct_path_db": -10},
    "a strong direct path": {"direct_path_db": 55},
    "offsets": {"frequency_offset": 0.5},
    "both": {"direct_path_db": 40, "frequency_offset": 0.5},
    "both, with one antenna": {"direct_path_db": 20, "frequency_offset": 0.5, "antennas": 1},
}
DISTORTIONS = [{"clip_level": 3}, {"iq_image_db": -25}, {"phase_noise_deg": 2}, {"interferer_db": -10}]


def rms(values):
    return float(values.square().mean().sqrt())


@pytest.mark.parametrize("change", [*EFFECTS.values(), {"phase_design": "dft"}, {"phase_design": "steered"}], ids=str)
def test_stage_2_stays_at_the_bound_in_single_precision(change):
    found = scores(make_task("multi_user", **MEDIUM, **change), make_receiver(), 8)
    # 48 users leave a standard error of 10%.
    assert 0.7 < rms(found["ratio"]) < 1.3 and found["reliable"].all()
    assert found["ber"].mean() < 2e-3 and found["misfit_db"].max() < 1


@pytest.mark.parametrize("effect", list(EFFECTS)[:4])
def test_stage_1_stays_at_the_bound_in_single_precision(effect):
    task = make_task("fixed_site", snr_db=10, bs_shape=(4, 4), **MEDIUM, **EFFECTS[effect])
    batch = task.frames(range(16))
    estimate = make_receiver("refined", "fixed_site")(*batch.inputs)
    found, truth = task.score(batch, estimate), batch.truth
    assert found["nmse"].mean() < 1.4 * task.references(batch)["Cramér-Rao bound"]["nmse"].mean()
    assert found["ber"].max() == 0 and found["misfit_db"].max() < 1
    assert (estimate.cascade(*batch.inputs) - truth.cascade).abs().square().mean() < 0.05 * truth.noise_var[0]


def test_offsets_and_direct_paths_are_reported_to_their_bound():
    seen, truth = simulate_multi_user(Scenario(**MEDIUM, **EFFECTS["both"]), 10, 6)
    estimate = make_receiver()(seen)
    spread = multi_user_bound(seen, truth).offset_variance.sqrt()
    assert 0.75 < rms((estimate.frequency_offset - truth.frequency_offset) / spread) < 1.25
    assert (estimate.direct_channel[:, :, 0] - truth.direct_channel).abs().max() < 0.2
    assert (estimate.cascade(seen) - truth.cascade).abs().square().mean() < 0.2 * truth.noise_var[0]


def test_only_some_users_have_a_direct_path_and_its_reflections_have_their_own_doppler():
    seen, truth = simulate_multi_user(Scenario(ris_shape=(8, 8)), 10, 4, dtype=torch.complex128)
    generator = torch.Generator().manual_seed(0)
    paths = torch.randn(4, 6, 3, 16, dtype=torch.complex128, generator=generator) * (torch.arange(6) > 1)[:, None, None]
    offsets = torch.rand(4, 6, 3, dtype=torch.float64, generator=generator) - 0.5
    y = seen.y + transmit(truth.symbols, 2000 * rotation(offsets, 256).mT @ paths)
    estimate = make_receiver()(cast(replace(seen, y=y), torch.complex64))
    assert rms((estimate.positions - truth.positions).norm(dim=-1) / multi_user_bound(seen, truth).position_error) < 1.5


@pytest.mark.parametrize(
    ("kind", "slots", "frames"),
    [("multi_user", 5, 12), ("multi_user", 16, 4), ("multi_user", 96, 8), ("fixed_site", 96, 16)],
)
def test_a_frame_without_them_loses_nothing(kind, slots, frames):
    inputs = make_task(kind, scenario="wide", slots=slots, ris_shape=(8, 8)).frames(range(frames)).inputs
    tracked, plain = (
        outputs(make_receiver("refined", kind, iterations=12, **o)(*inputs)) for o in ({}, {"track": None})
    )
    torch.testing.assert_close(tracked, plain, rtol=0, atol=0)


def test_frames_of_every_kind_share_a_batch():
    changes = [{}, EFFECTS["offsets"], EFFECTS["a strong direct path"], {"phase_design": "steered"}, EFFECTS["both"]]
    apart = [
        simulate_multi_user(Scenario(slots=48, ris_shape=(6, 6), **change), 10, [index], dtype=torch.complex128)[0]
        for index, change in enumerate(changes)
    ]
    arrays = ("y", "pilots", "ris_phases", "ris_bs_channel")
    together = make_receiver()(replace(apart[0], **{n: torch.cat([getattr(o, n) for o in apart]) for n in arrays}))
    for index, seen in enumerate(apart):
        alone = outputs(make_receiver()(seen))
        mine = outputs(take(replace(together, _state=None), [index]))
        for name in ("angles", "frequency_offset", "iterations", "reliable", "misfit_db"):
            torch.testing.assert_close(mine[name], alone[name], rtol=0, atol=1e-6, msg=f"{name} of frame {index}")


@pytest.mark.parametrize("change", [{"frequency_offset": 0.02}, {"direct_path_db": 0}, EFFECTS["both"]], ids=str)
def test_a_block_that_is_too_short_says_so(change):
    found = scores(make_task("multi_user", snr_db=15, slots=6, **change), make_receiver(iterations=20), 12)
    assert found["reliable"].mean() < 1 - found["lost"].mean() / 2 and found["overconfident"].nansum() <= 1
    assert found["lost_if_reliable"].nansum() == 0


@pytest.mark.parametrize("change", DISTORTIONS, ids=str)
def test_distortion_shows_in_the_misfit_and_the_covariance(change):
    found = scores(make_task("multi_user", slots=128, **change), make_receiver(), 6)
    assert found["misfit_db"].min() > 3 and found["overconfident"].nansum() == 0 and found["covered"].mean() > 0.85
    site = scores(make_task("fixed_site", slots=128, **change), make_receiver("refined", "fixed_site", iterations=8), 2)
    assert site["misfit_db"].min() > 3


@pytest.mark.parametrize(
    "change",
    [{}, {"snr_db": -20}, {"snr_db": math.inf}, {"antennas": 2}, {"slots": 12}, {"noise_known": True}],
    ids=str,
)
def test_clean_frames_have_no_misfit(change):
    found = scores(make_task("multi_user", **MEDIUM | change), make_receiver(), 4)
    assert found["misfit_db"].abs().max() < 1


def test_the_terminal_and_the_report_say_when_a_capture_is_not_explained(command, tmp_path):
    seen, truth = simulate_multi_user(Scenario(slots=48, ris_shape=(6, 6), ris_spacing=0.36, wavefront="spherical"), 10)
    save_capture("clean.npz", seen, truth)
    save_capture("clipped.npz", replace(seen, y=torch.complex(seen.y.real.clamp(-9, 9), seen.y.imag)), truth)
    for name, is_explained in (("clean", True), ("clipped", False)):
        printed = command(evaluate, f"input={name}.npz", "receiver=refined", f"output_dir={name}")
        for text in (printed, (tmp_path / name / "report.html").read_text()):
            assert ("does not explain 1 of 1 frames" not in text) == is_explained
        shapes = {key: x.shape for key, x in np.load(f"{name}/estimates.npz").items()}
        assert [shapes[key] for key in ("misfit_db", "frequency_offset", "angle_covariance")] == [
            (1,),
            (1, 6, 2),
            (1, 6, 4, 4),
        ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "repeats"),
    [
        ({}, 1),
        ({"heights": 0.15, "snr_db": 20}, 1),
        ({"heights": 0.08, "snr_db": 22}, 1),
        ({"heights": 0.25}, 1),
        ({"feed_distance": 12, "leak_db": 20}, 1),
        ({"leak_db": -100}, 4),
    ],
    ids=str,
)
def test_eleven_beams_and_one_antenna_do_as_well_as_a_matched_filter(options, repeats, tmp_path):
    capture, angles = sounding(30, **options)
    capture |= {
        name: capture[name].repeat(repeats, axis) for name, axis in (("y", 1), ("pilots", 2), ("ris_phases", 2))
    }
    np.savez(tmp_path / "measured.npz", **capture)
    estimate = make_receiver()(load_capture(tmp_path / "measured.npz"))
    ours, reliable = estimate.angles[:, 0, 0].numpy(), estimate.reliable[:, 0].numpy()
    gross, rival = (
        abs(np.degrees(np.arcsin(x[:, 0]) - np.arcsin(angles[:, 0]))) > 5 for x in (ours, matched_filter(capture))
    )
    assert gross.sum() <= rival.sum() and (np.linalg.norm(ours, axis=1) <= 1).all()
    assert reliable.mean() > 0.4 and gross[reliable].sum() <= 1
    miss = (ours - angles)[..., None]
    # Of 30 frames, an honest 95% ellipse misses more than four once in 60 tries.
    assert (miss.mT @ np.linalg.solve(estimate.angle_covariance[:, 0].numpy(), miss) > chi2.ppf(0.95, 2)).sum() <= 4


@pytest.mark.slow
def test_the_level_prior_is_an_option_that_helps_where_it_holds(tmp_path):
    capture, angles = sounding(12, heights=0.04, snr_db=15)
    np.savez(tmp_path / "measured.npz", **capture)
    seen = load_capture(tmp_path / "measured.npz")
    found = (make_receiver(acquire={"level_spread": x})(seen).angles[:, 0, 0].numpy() for x in (0.05, None))
    told, untold = (np.linalg.norm(x - angles, axis=1).mean() for x in found)
    assert told < untold / 2


def test_the_factorys_direct_paths_cost_nothing():
    path = ROOT.parent / "shared" / "raytraced" / "raytraced_factory.npz"
    if not path.is_file():
        pytest.skip("the ray-traced factory (../shared/raytraced) is not beside this checkout")
    task = make_task("multi_user", traced=str(path))
    blocked = task.replace(direct_path_db=-math.inf)
    powers = [each.frames(range(8)).truth.received_power.mean() for each in (task, blocked)]
    direct, without = (scores(each, make_receiver(), 2)["angle_error"].median() for each in (task, blocked))
    assert 45 < 10 * (powers[0] / powers[1]).log10() < 65 and direct < 1.5 * without < 3e-4


def test_stage_1_does_not_stop_while_it_is_dropping_spurious_paths():
    seen, _ = simulate_fixed_site(Scenario(paths=1, sector=(-1, 1)), 20, [3, 12, 24, 55, 56, 60, 64, 97])
    assert ((make_receiver("refined", "fixed_site")(seen).path_gains != 0).sum(-1) == 1).all()


def test_stage_1_under_dft_phases_is_right_on_pilots_and_honest_on_data():
    task, model = make_task("fixed_site", phase_design="dft", **MEDIUM), make_receiver("refined", "fixed_site")
    assert scores(task.replace(data_power=0), model, 4)["nmse"].max() < 1e-5
    found = scores(task, model, 4)
    assert (found["nmse"][found["reliable"] == 1] < 1e-2).all()


@pytest.mark.parametrize("kind", ["multi_user", "fixed_site"])
def test_any_site_follows_the_device(kind):
    site = {"scenario": "room", "ris_shape": [(3, 3), (4, 1)], "ris_spacing": 0.8, "bs_shape": (2, 2), "slots": 36}
    inputs = make_task(kind, **site).frames([0]).inputs
    options = {"reflections": {"iterations": 1}} if kind == "multi_user" else {}
    result = on_meta(make_receiver("refined", kind, iterations=2, **options), *inputs)
    assert all(x.is_meta for x in outputs(result).values())


@torch.no_grad()
@pytest.mark.parametrize("site", [{"slots": 14}, {"slots": 40}], ids=str)
def test_stage_1_scores_each_direction_by_its_own_energy(site):
    """With one path left and no noise, that path explains the most, however unevenly the directions are illuminated."""
    scenario = Scenario(paths=2, ris_positions=[(-30, 28, 21)], ris_shape=(6, 6), **site)
    seen, truth = simulate_fixed_site(scenario.replace(data_power=0), math.inf, 12)
    receiver = make_receiver(kind="fixed_site", acquire={"oversampling": 8})
    state = receiver.init(receiver.pose(seen))
    paths, atoms = truth.ris_bs_paths, state.problem.atoms
    left = atoms.cascade(paths.angles, torch.tensor([0, 1 + 0j]).expand_as(paths.gains)) * state.symbols[..., None]
    state = replace(state, problem=replace(state.problem, y=left), cascade=0 * left)
    assert (receiver.acquire(state, 0).angles[:, :, 1] - paths.angles[:, :, 1]).abs().amax(-1).quantile(0.9) < 0.035
