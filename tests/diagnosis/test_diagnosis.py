"""Faults of measured captures: those that the receivers allow for, and those that `diagnose` names."""

import re

import numpy as np
import pytest
import torch

import unfolded
from tests.conftest import ROOT
from tests.helpers import WIDE
from unfolded import InputError, diagnose, load_scenario, make_receiver, simulate_fixed_site, simulate_multi_user
from unfolded.cli import evaluate
from unfolded.receivers.multi_user.problem import pose
from unfolded.support.errors import Notice
from unfolded.support.tensors import joined, take

pytestmark = pytest.mark.usefixtures("without_gradients")
SHAPE = (6, 5)
SITE = load_scenario("paper", slots=36, ris_shape=SHAPE, antennas=8)
UTM, EARTH = np.array([388096.37, 3948996.13, 40]), np.array([-3959614.2, 3352862.7, 3697413.9])


def chi_squared(estimate, positions):
    miss = (estimate.positions - positions).double()
    return (miss * torch.linalg.solve(estimate.position_covariance.double(), miss)).sum(-1)


def spoiled(seen, fault):
    y, gains = seen.y.clone(), torch.ones(seen.y.shape[-1])
    if "dc" in fault:
        y += (10 if "strong" in fault else 0.03) * y.abs().mean() * torch.exp(1j * torch.arange(len(gains)))
    if "antenna" in fault:
        y[0, ..., 3] = y[..., 6] = 0
    if "slots" in fault:
        y[:, 2 : 2 + y.shape[1] // 5] = 0
    if "chain" in fault:
        gains[1], gains[4] = 0.02, 3
        return seen.replace(y=y * gains, ris_bs_channel=seen.ris_bs_channel * gains[:, None])
    return seen.replace(y=y)


@pytest.mark.parametrize("fault", ["antenna", "slots", "chain", "dc", "strong dc", "antenna slots chain dc"])
@pytest.mark.parametrize("site", [{"slots": 40}, {"slots": 40, "direct_path_db": 5}, {"slots": 16, **WIDE}], ids=str)
def test_a_fault_of_the_radio_leaves_the_users_where_they_are(fault, site):
    seen, truth = simulate_multi_user(load_scenario("paper", ris_shape=(8, 8), **site), 20, 2)
    found = make_receiver()(joined([spoiled(seen, fault), take(seen, [0])]))
    assert found.reliable.all() and found.misfit_db.abs().max() < 1
    assert 1.2 < chi_squared(take(found, [0, 1]), truth.positions).mean() < 6
    assert torch.allclose(found.noise_var, truth.noise_var[0], rtol=0.2)
    assert torch.allclose(found.positions[2], make_receiver()(take(seen, [0])).positions[0], atol=2e-3)


@pytest.mark.parametrize("surfaces", [1, 2])
def test_direct_paths_are_not_taken_for_unequal_chains(surfaces):
    site = SITE.replace(ris_positions=SITE.ris_positions[:surfaces], paths=2, direct_path_db=0, direct_paths=1)
    assert pose(simulate_multi_user(site, 20, 40)[0]).chain_gains is None


@pytest.mark.parametrize("fault", ["antenna", "slots", "strong dc", "antenna slots dc"])
def test_it_leaves_stage_1_near_its_bound(fault):
    seen, truth = simulate_fixed_site(load_scenario("paper", slots=96, ris_shape=(8, 8)), 20)
    found = make_receiver(kind="fixed_site")(spoiled(seen, fault))
    error = (found.ris_bs_channel - truth.ris_bs_channel).norm() ** 2 / truth.ris_bs_channel.norm() ** 2
    assert found.reliable and found.misfit_db < 1 and error < 3 * unfolded.fixed_site_bound(seen, truth).channel_nmse
    assert "slots" not in fault or not found.llr[:, 2:20].any()


@pytest.mark.parametrize("origin", [UTM, EARTH], ids=["utm", "earth"])
@pytest.mark.parametrize("site", [{}, {**WIDE, "bs_anchor": True, "direct_path_db": 0}], ids=["narrow", "wide"])
def test_large_coordinates_give_the_same_result_in_single_precision(origin, site):
    near = SITE.replace(slots=20, **site)
    places = {name: np.add(getattr(near, name), origin) for name in ("ris_positions", "bs_position", "site_position")}
    far = near.replace(**places, user_region=np.add(near.user_region, origin[:, None]))
    (seen, truth), (moved, moved_truth) = (unfolded.simulate_walk(each, 25, 2) for each in (near, far))
    found, expected = (unfolded.Tracker(make_receiver())(each) for each in (moved, seen))
    assert moved.y.dtype == torch.complex64 and np.allclose(
        moved_truth.positions.numpy() - origin, truth.positions, atol=1e-5
    )
    assert torch.equal(found.reliable, expected.reliable) and found.reliable.any()
    assert np.allclose(found.positions.numpy() - origin, expected.positions, atol=2e-3)


def test_coarse_positions_are_named_and_widen_the_covariance(tmp_path):
    seen = simulate_multi_user(SITE, 20)[0]
    unfolded.save_capture(tmp_path / "a.npz", seen)
    coarse = (seen.ris_positions + UTM).astype(np.float32)
    np.savez(tmp_path / "b.npz", **dict(np.load(tmp_path / "a.npz")) | {"ris_positions": coarse})
    for read in (lambda: seen.replace(ris_positions=coarse), lambda: unfolded.load_capture(tmp_path / "b.npz")):
        with pytest.warns(Notice, match="ris_positions is stored as float32, .* steps of 25 cm"):
            assert read().ris_position_error == pytest.approx(0.25 / 12**0.5)


def by_element(x, change):
    return change(x.unflatten(-1, SHAPE)).flatten(-2)


def in_both(seen, change):
    return {name: by_element(getattr(seen, name), change) for name in ("ris_phases", "ris_bs_channel")}


SLIPS = {
    "y is conjugated. Swapped I and Q": lambda x: {"y": torch.complex(x.y.imag, x.y.real)},
    "ris_phases is 2 slots early": lambda x: {"ris_phases": x.ris_phases.roll(-2, 2)},
    "bands in y .* order .2, 3, 0, 1.": lambda x: {"y": x.y.roll(2, 2)},
    "in ris_phases is reversed along the second": lambda x: {
        "ris_phases": by_element(x.ris_phases, lambda e: e.flip(-1))
    },
    "ris_bs_channel and ris_phases is column-major": lambda x: in_both(x, lambda e: e.mT),
    "RISs in ris_positions": lambda x: {"ris_positions": x.ris_positions[::-1]},
    "noise_var is 0.0707, but the level seen is 0.00[45].* standard deviation": lambda x: {"noise_var": 0.005**0.5},
}


@pytest.mark.slow
@pytest.mark.parametrize("named", SLIPS)
def test_a_slip_is_named_and_can_be_undone(named):
    seen, truth = simulate_multi_user(SITE, 20)
    wrong = seen.replace(**SLIPS[named](seen))
    before, found = wrong.y.clone(), diagnose(wrong)
    assert len(found) == 1 and re.search(named, str(found)) and torch.equal(wrong.y, before)
    assert chi_squared(make_receiver()(found.corrected(wrong)), truth.positions).mean() < 8


@pytest.mark.slow
def test_frequencies_in_the_order_of_an_fft_are_named():
    seen = simulate_multi_user(SITE.replace(slots=12, **WIDE), 20)[0]
    found = diagnose(wrong := seen.replace(frequencies=np.fft.ifftshift(seen.frequencies)))
    assert "bands in frequencies" in str(found) and (found.corrected(wrong).frequencies == seen.frequencies).all()


def test_a_slip_of_stage_1_is_named():
    seen = simulate_fixed_site(load_scenario("paper", slots=48, ris_shape=(4, 4), antennas=8, paths=1), 20)[0]
    assert not diagnose(seen) and "y is 1 slot late" in str(diagnose(seen.replace(y=seen.y.roll(1, 1))))


@pytest.mark.parametrize("site", [{}, {"activity": 0.5, "direct_path_db": 10}, {"user_paths": 2}, WIDE], ids=str)
def test_a_clean_capture_has_no_finding(site):
    found = diagnose(simulate_multi_user(SITE.replace(**site), 20, noise_known=True)[0])
    assert not found and "user distances of" in found.geometry


@pytest.mark.parametrize(("axis", "named"), [(1, "slot 2 "), (2, "band 2 "), (3, "antenna 2 ")])
def test_what_stands_out_is_named(axis, named, monkeypatch):
    monkeypatch.setattr("unfolded.diagnosis.run.slips_of_the_signal", lambda seen: ())
    seen = simulate_multi_user(SITE, 20)[0]
    part = seen.y.select(axis, 2)
    part += 0.6 * torch.randn(part.shape, dtype=part.dtype, generator=torch.Generator().manual_seed(0))
    assert f"stands out in {named}" in str(diagnose(seen))


@pytest.mark.slow
def test_it_says_so_when_it_finds_no_cause():
    found = diagnose(simulate_multi_user(SITE.replace(ris_angle_error_deg=3), 30)[0].replace(ris_angle_error_deg=None))
    assert [finding.cause for finding in found] == ["unknown"] and "rays do not meet, and no cause" in str(found)


def test_the_first_nan_is_named_by_its_index(tmp_path, command):
    unfolded.save_capture("a.npz", simulate_multi_user(SITE, 20, 3)[0])
    arrays = dict(np.load("a.npz"))
    arrays["y"][2, 7, 1, 5] = np.nan
    np.savez("b.npz", **arrays)
    with pytest.raises(InputError, match=r"y holds NaN or Inf, first at index \[2, 7, 1, 5\]"):
        unfolded.load_capture("b.npz")
    with pytest.raises(SystemExit, match=r"index \[2, 7, 1, 5\]"):
        command(evaluate, "input=b.npz", "receiver=refined", "batch_size=1", "output_dir=out")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "named"),
    [
        ("clean", "RISs up to 10.25 m apart; user distances"),
        ("dead_antenna", "zero in antenna 5"),
        ("zero_slots", "zero in slots 20, 21, 22, 23"),
        ("noise_as_sigma", "noise_var is 2.24e-05, but the level seen is"),
        ("column_major", "column-major"),
        ("wavelength_in_mm", "carrier of 3.498 MHz and an RIS size of 617 m are not plausible"),
    ],
)
def test_the_command_names_the_fault_of_a_measured_capture(name, named, command):
    if not (path := ROOT.parent / f"shared/awkward-files/measured_{name}.npz").exists():
        pytest.skip("the measured captures (../shared/awkward-files) are not beside this checkout")
    np.savez("a.npz", **{key: x for key, x in np.load(path).items() if key != "true_positions"})
    printed = command(evaluate, "input=a.npz", "receiver=refined", "output_dir=out", with_notes=True)
    assert named in printed and ("Looking" not in printed or name != "clean")
