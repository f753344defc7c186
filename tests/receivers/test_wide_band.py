"""Delays, clocks and the BS as an anchor: the model and its bounds against `tests.wide`, and `refined` at them."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests import wide
from tests.helpers import outputs, scores
from tests.scenes import mirror_scene
from tests.sounding import wide_matched_filter, wide_sounding
from unfolded import (
    InputError,
    MultiUserObservation,
    Scenario,
    fixed_site_bound,
    load_scenario,
    make_receiver,
    make_task,
    multi_user_bound,
    place_ris,
    position_bound_map,
    simulate_fixed_site,
    simulate_multi_user,
)
from unfolded.receivers import ClosedFormLocate, Reason
from unfolded.system.waveform.band import Band

BAND = {"slots": 12, "subcarriers": 32, "subcarrier_spacing": 1.3e6, "ris_shape": (8, 8), "antennas": 8, "paths": 2}
TINY = {"slots": 5, "subcarriers": 8, "subcarrier_spacing": 60e6, "ris_shape": (3, 4), "antennas": 3}
ONE_RIS = {"ris_positions": [(-30, 28, 21)]}
ANCHORED = {"direct_path_db": 0, "direct_paths": 1, "bs_anchor": True}
SOURCES = {
    "unknown clocks": {},
    "synchronised": {"clock_error": 0},
    "a prior": {"clock_error": 2e-10},
    "direct": ANCHORED,
    "one RIS, direct": ONE_RIS | ANCHORED,
    "one RIS, synchronised": ONE_RIS | {"clock_error": 0},
}


def at_the_centres(seen, truth):
    """The gains [K, R] of `wide.noiseless`, from the simulator's at element 0 and the carrier."""
    corner = wide.element_offsets(seen.ris_shape, 1.0)[0]
    ways = torch.nn.functional.normalize(truth.positions[0, :, None] - torch.tensor(seen.ris_positions), dim=-1)
    return truth.user_paths.gains[0, ..., 0] * torch.exp(-2j * math.pi * ways @ corner.cdouble()[:, None])[..., 0]


@pytest.mark.parametrize("source", SOURCES)
def test_the_frames_and_the_bound_are_those_of_automatic_differentiation(source):
    scenario = Scenario(**TINY | SOURCES[source])
    seen, truth = simulate_multi_user(scenario, 20, dtype=torch.complex128)
    gains = at_the_centres(seen, truth)
    gains = torch.cat([gains, truth.direct_paths.gains[0, :, 0]], 1) if scenario.bs_anchor else gains
    start = torch.cat([truth.positions[0], wide.LIGHT * truth.clock_offset.T, torch.view_as_real(gains).flatten(1)], 1)

    def y(unknowns):
        gains = torch.complex(unknowns[:, 4::2], unknowns[:, 5::2])
        direct = gains[:, -1] if scenario.bs_anchor else None
        return torch.view_as_real(wide.noiseless(seen, truth, unknowns[:, :3], unknowns[:, 3], gains, direct)).flatten()

    clean = simulate_multi_user(scenario, math.inf, dtype=torch.complex128)[0].y
    torch.testing.assert_close(y(start), torch.view_as_real(clean).flatten())
    jacobian = torch.func.jacfwd(y)(start).flatten(1)
    prior = torch.zeros_like(start)
    prior[:, 3] = 0 if scenario.clock_error is None else (wide.LIGHT * scenario.clock_error + 1e-9) ** -2
    covariance = torch.linalg.inv(2 / truth.noise_var * jacobian.T @ jacobian + prior.flatten().diag())
    expected = covariance.view(*start.shape, *start.shape).diagonal(dim1=0, dim2=2)[:3, :3].movedim(-1, 0)
    torch.testing.assert_close(multi_user_bound(seen, truth).position_covariance[0], expected, rtol=1e-3, atol=1e-9)


def test_h_and_its_bound_are_those_of_automatic_differentiation():
    seen, truth = simulate_fixed_site(Scenario(**TINY | {"paths": 2}), 20, dtype=torch.complex128)
    paths, frequencies = truth.ris_bs_paths, torch.tensor(seen.frequencies)
    on_ris, on_bs = (wide.element_offsets(shape, 1.0)[:, 1:] for shape in (seen.ris_shape, (3, 1)))

    def response(angles, offsets):
        """[R, L, S, N], relative to element 0 at the carrier."""
        lead = -(angles @ offsets[:, : angles.shape[-1]].T)[:, :, None]
        return torch.exp(2j * math.pi * (lead * (frequencies / seen.carrier)[:, None] - lead[..., :1]))

    def channel(unknowns):
        gains = torch.complex(unknowns[..., 0], unknowns[..., 1])[..., None]
        gains = gains * torch.exp(-2j * math.pi * (frequencies - seen.carrier) * unknowns[..., 5:] * 1e-9)
        at_bs, at_ris = response(unknowns[..., 2:3], on_bs), response(unknowns[..., 3:5], on_ris)
        return torch.einsum("rls,rlsm,rlsn->rsmn", gains, at_bs, at_ris.conj())

    def both(unknowns):
        arrays = (channel(unknowns), seen.ris_phases[0], seen.site_ris_channel[0], truth.symbols[0])
        return [torch.view_as_real(x).flatten() for x in (arrays[0], torch.einsum("rsmn,rtn,rsn,ts->tsm", *arrays))]

    start = torch.cat([torch.view_as_real(paths.gains), paths.angles, paths.delays[..., None] * 1e9], -1)[0]
    torch.testing.assert_close(channel(start), truth.ris_bs_channel[0])
    is_free = torch.ones_like(start, dtype=torch.bool)
    is_free[:, 0, 2:] = False
    of_channel, of_y = (x[:, is_free] for x in torch.func.jacfwd(both)(start))
    error = (of_channel @ torch.linalg.inv(2 / truth.noise_var * of_y.T @ of_y) * of_channel).sum()
    assert float(fixed_site_bound(seen, truth).channel_nmse) == pytest.approx(
        float(error / truth.ris_bs_channel.norm() ** 2), rel=1e-4
    )


@pytest.mark.parametrize(
    ("distance", "theirs"), [(1, 0.085), (3.41, 0.048), (10.27, 0.096), (21.43, 0.397), (35, 1.339)]
)
def test_the_bound_of_the_published_yardstick(distance, theirs):
    """With a hundredth of the subcarriers, over the same band and with the same energy."""
    x = distance / math.sqrt(2)
    thinned = {"subcarriers": 30, "subcarrier_spacing": 12e6, "user_region": [[-x, -x], [x, x], [-10, -10]]}
    bound = multi_user_bound(*simulate_multi_user(load_scenario("yardstick", **thinned), 97.43 + 20, 2))
    assert float(bound.position_error.mean()) == pytest.approx(theirs, rel=0.1)


@torch.no_grad()
@pytest.mark.parametrize(
    "site",
    [
        *SOURCES.values(),
        {"subcarriers": 4, "subcarrier_spacing": 120e3, "slots": 64},
        {"scenario": "room", "clock_error": 1e-9},
        {"phase_design": "learned", "frequency_offset": 0.3},
        {"direct_path_db": -10},
        {"direct_path_db": 45, "frequency_offset": 0.2},
        {"channel": "estimated", "site_slots": 24, "site_snr_db": 35},
    ],
    ids=str,
)
def test_refined_is_at_the_bound(site):
    found = scores(make_task("multi_user", **BAND | site), make_receiver(), 2)
    assert found["ratio"].square().mean().sqrt() < 1.6 and found["reliable"].all() and not found["ber"].any()


@torch.no_grad()
@pytest.mark.parametrize("site", [{}, {"direct_path_db": 25, "frequency_offset": 0.05}, {"bs_shape": (4, 2)}], ids=str)
def test_stage_1_finds_h_on_every_subcarrier(site):
    seen, truth = simulate_fixed_site(load_scenario("wide", **BAND | {"slots": 20} | site), 20, 2)
    found = make_receiver(kind="fixed_site")(seen)
    error = (found.ris_bs_channel - truth.ris_bs_channel).norm() ** 2 / truth.ris_bs_channel.norm() ** 2
    assert error < 2 * fixed_site_bound(seen, truth).channel_nmse.mean() and found.reliable.all()
    assert torch.equal(found.bits, truth.bits) and (found.cascade(seen) - truth.cascade).abs().max() < 0.3


@torch.no_grad()
@pytest.mark.parametrize("slots", [4, 6, 20])
def test_a_reliable_h_is_accurate_even_where_its_paths_could_fit_anything(slots):
    site = load_scenario("wide", **BAND | {"slots": slots, "subcarriers": 8, "paths": 3})
    seen, truth = simulate_fixed_site(site, 20, 3)
    found = make_receiver(kind="fixed_site", iterations=8)(seen)
    error = (found.ris_bs_channel - truth.ris_bs_channel).flatten(1).norm(dim=1) / truth.ris_bs_channel[0].norm()
    assert (error[found.reliable] < 0.1).all() and (found.reliable.any() or slots < 20)


@torch.no_grad()
def test_everything_at_once_is_accurate_and_honest():
    effects = {"user_paths": 2, "direct_path_db": 8, "bs_anchor": True, "direct_blockage": 0.5, "frequency_offset": 0.2}
    task = make_task("multi_user", scenario="wide", snr_db=14, **BAND | effects | {"slots": 14})
    batch = task.frames(range(2))
    found = task.score(batch, estimate := make_receiver()(*batch.inputs))
    assert torch.equal(estimate.uses_bs, batch.truth.direct_paths.gains[..., 0, 0] != 0)
    assert found["ratio"].median() < 1.5 and found["reliable"].all() and not found["overconfident"].any()


@torch.no_grad()
@pytest.mark.parametrize("site", [{"subcarriers": 0, "slots": 64}, ONE_RIS], ids=str)
def test_a_blocked_direct_line_of_sight_is_left_out(site):
    scenario = Scenario(**BAND | site, direct_path_db=5, bs_anchor=True, direct_blockage=0.5)
    seen, truth = simulate_multi_user(scenario, 15, 3)
    found, is_clear = make_receiver()(seen), truth.direct_paths.gains[..., 0, 0] != 0
    assert not found.uses_bs[~is_clear].any() and found.uses_bs[is_clear].double().mean() > 0.85
    assert (found.positions - truth.positions).norm(dim=-1)[found.reliable].max() < 0.3


@torch.no_grad()
def test_a_direct_path_that_nothing_can_test_is_used_but_flagged():
    seen, truth = simulate_multi_user(Scenario(**BAND | ONE_RIS | ANCHORED | {"subcarriers": 0, "slots": 64}), 20)
    found = make_receiver()(seen)
    assert (found.positions - truth.positions).norm(dim=-1).median() < 0.1 and (found.reason == Reason.UNTESTED).all()


@torch.no_grad()
@pytest.mark.parametrize("surfaces", [1, 2])
def test_the_line_of_sight_is_the_earliest_path_and_not_the_strongest(surfaces, tmp_path):
    scene = mirror_scene([(1, 34, 1.7)], users=6)
    scene["ris_bs_gain"][:, 1] = 0.3 * scene["ris_bs_gain"][:, 0]
    np.savez(tmp_path / "scene.npz", **{name: x[:surfaces] if "ris" in name else x for name, x in scene.items()})
    task = make_task("multi_user", traced=str(tmp_path / "scene.npz"), clock_error=0, **BAND)
    found = scores(task, make_receiver(), 1)
    assert found["error"].max() < 0.1 and found["reliable"].all()


@torch.no_grad()
def test_an_ambiguous_delay_shows_in_the_reason_and_the_covariance_unless_the_angles_settle_it():
    sparse = BAND | {"subcarriers": 16, "subcarrier_spacing": 9e6, "clock_error": 0}
    seen, truth = simulate_multi_user(Scenario(**sparse | ONE_RIS), 10)
    alone = make_receiver()(seen)
    assert (alone.reason == Reason.AMBIGUOUS).all() and (alone.position_covariance[..., 0, 0] > 100).all()
    seen, truth = simulate_multi_user(Scenario(**sparse), 10)
    both = make_receiver()(seen)
    torch.testing.assert_close(both.delays, truth.user_paths.delays[..., 0], atol=3e-11, rtol=0)
    assert both.reliable.all()


@torch.no_grad()
def test_delays_hold_the_clock_and_a_stage_that_knows_only_angles_still_locates():
    seen, truth = simulate_multi_user(Scenario(**BAND), 15)
    found = make_receiver(locate=ClosedFormLocate())(seen)
    torch.testing.assert_close(found.delays, truth.user_paths.delays[..., 0], atol=1e-10, rtol=0)
    assert truth.clock_offset.abs().max() > 1e-8 and (found.positions - truth.positions).norm(dim=-1).median() < 0.2
    sent = truth.symbols != 0
    assert (found.cascade(seen) - truth.cascade)[sent].abs().max() < 0.02 * truth.cascade.abs().max()


@torch.no_grad()
def test_the_order_of_the_subcarriers_and_unused_ones_change_nothing():
    seen, _ = simulate_multi_user(Scenario(**BAND, direct_path_db=10), 10, dtype=torch.complex128)
    expected = make_receiver()(seen)
    runs = np.random.default_rng(0).permutation(8)
    order = (4 * runs[:, None] + np.arange(4)).ravel()
    # Two guard bands and DC, with something else in them.
    places = np.insert(order, [0, 0, 14, 32], 0)
    is_used = torch.tensor(np.insert(np.ones(32, bool), [0, 0, 14, 32], False))
    other = replace(
        seen,
        y=torch.where(is_used[:, None], seen.y[:, :, places], 1e4),
        pilots=seen.pilots[..., places] * is_used,
        ris_bs_channel=seen.ris_bs_channel[:, :, places],
        frequencies=seen.frequencies[places] + ~is_used.numpy() * np.arange(40, 76) * 1.3e6,
    )
    found = make_receiver()(other)
    torch.testing.assert_close(found.positions, expected.positions, atol=2e-3, rtol=0)
    assert torch.equal(found.bits, expected.bits.unflatten(3, (8, 2))[:, :, :, runs].flatten(3))


@torch.no_grad()
def test_a_codeword_may_lack_a_subcarrier_and_h_its_axis_of_them():
    scenario = Scenario(**BAND | {"paths": 1, "subcarrier_spacing": 30e3})
    seen, truth = simulate_multi_user(scenario, 15)
    is_used = torch.arange(32) != 17
    factor = scenario.band.factor(truth.ris_bs_paths.delays[..., 0])[..., 16, None, None]
    punctured = {"y": seen.y * is_used[:, None], "pilots": seen.pilots * is_used}
    found = make_receiver()(replace(seen, **punctured, ris_bs_channel=seen.ris_bs_channel[:, :, 16] / factor))
    assert ((found.positions - truth.positions).norm(dim=-1) < 3 * multi_user_bound(seen, truth).position_error).all()
    assert (found.bits != truth.bits).double().mean() < 0.01


@torch.no_grad()
def test_a_sweep_of_beams_over_frequencies_is_no_worse_than_a_matched_filter():
    capture, angles, distance = wide_sounding(24, heights=0.1)
    found = make_receiver()(MultiUserObservation(**capture))
    theirs = wide_matched_filter(capture, np.linspace(-0.4, 0.4, 41))
    ours = (found.angles[:, 0, 0].numpy(), found.delays[:, 0, 0].numpy() * wide.LIGHT)
    for mine, rival, truth in zip(ours, theirs, (angles, distance), strict=True):
        assert np.median(np.abs(mine - truth)) < 1.1 * np.median(np.abs(rival - truth))


@torch.no_grad()
def test_a_frame_does_not_depend_on_its_batch():
    scenario = Scenario(**BAND, direct_path_db=0, bs_anchor=True, direct_blockage=0.5)
    together, alone = (
        outputs(make_receiver()(simulate_multi_user(scenario, 10, frames, dtype=torch.complex128)[0]))
        for frames in ([0, 1], [1])
    )
    for name in ("positions", "position_covariance", "delays", "uses_bs", "reason", "bits"):
        torch.testing.assert_close(together[name][1:], alone[name], atol=1e-5 if name != "delays" else 1e-13, rtol=0)


@pytest.mark.parametrize("kind", ["multi_user", "fixed_site"])
def test_the_paper_refuses_a_wide_band(kind):
    with pytest.raises(InputError, match=r"`frequencies`.*receiver=refined"):
        make_receiver("paper", kind)(*make_task(kind, **TINY).frames([0]).inputs)


def test_a_lattice_is_found_under_rounding_and_gaps():
    frequencies = (28e9 + 120e3 * np.delete(np.arange(600), range(280, 321))).astype(np.float32)
    band = Band(frequencies[::-1], 28e9)
    assert band.spacing == pytest.approx(120e3, rel=1e-4) and band.bins.max() == 599
    np.testing.assert_allclose(
        band.periods(np.stack([band.bins % 2 == 0, band.bins % 4 < 2])), [1 / 240e3, 1 / 120e3], 1e-4
    )


@pytest.mark.parametrize("source", ["synchronised", "direct", "one RIS, direct"])
def test_the_map_and_the_placement_count_delays_and_the_direct_path(source):
    middle = [[20, 20], [15, 15], [10, 10]]
    scenario = Scenario(**BAND | SOURCES[source] | {"user_region": middle, "paths": 1})
    bound = multi_user_bound(*simulate_multi_user(scenario, 10, 3)).position_error.square().mean().sqrt()
    assert float(position_bound_map(scenario, 10, points=2, frames=3).bound[0, 0]) == pytest.approx(
        float(bound), rel=0.05
    )

    def lossy_bound(site):
        frames = simulate_multi_user(site.replace(path_loss="free_space", slots=64, subcarriers=8), 200, 2)
        return float(multi_user_bound(*frames).position_error.mean())

    if source == "synchronised":
        scenario = scenario.replace(subcarriers=8, subcarrier_spacing=5e6, **ONE_RIS)
        placed = place_ris(scenario, [[[-30, -10, 5], [-30, 30, 25]]])
        assert placed.gain == pytest.approx(lossy_bound(scenario) / lossy_bound(placed.scenario), rel=0.1)
