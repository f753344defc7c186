import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.special import erfc

from tests.helpers import SMALL
from unfolded import InputError, Scenario, load_scenario, simulate_fixed_site, simulate_multi_user
from unfolded.system.geometry.arrays import Array

DOUBLE = {"dtype": torch.complex128}
SIMULATORS = pytest.mark.parametrize("simulate", [simulate_fixed_site, simulate_multi_user])
TINY = Scenario(slots=6, ris_shape=(2, 3), antennas=4, data_power=0.3)


def steering(size, u):
    return np.exp(1j * np.pi * np.arange(size) * u)


def test_multi_user_frames_follow_the_paper():
    seen, truth = simulate_multi_user(TINY, math.inf, **DOUBLE)
    expected = np.zeros((6, 4, 4), complex)
    for i, ris in enumerate(np.array(TINY.ris_positions)):
        angles, gains = truth.ris_bs_paths.angles[0, i].numpy(), truth.ris_bs_paths.gains[0, i].numpy()
        np.testing.assert_allclose(angles[0], -ris[[1, 1, 2]] / np.linalg.norm(ris))
        H = sum(
            g * np.outer(steering(4, w), np.kron(steering(2, u), steering(3, v)).conj())
            for g, (w, u, v) in zip(gains, angles, strict=True)
        )
        for k, t in np.ndindex(6, 6):
            _, u, v = (ris - truth.positions[0, k].numpy()) / np.linalg.norm(ris - truth.positions[0, k].numpy())
            h = complex(truth.user_paths.gains[0, k, i, 0]) * np.kron(steering(2, u), steering(3, v))
            word = 2 * truth.bits[0, k, t, 0] + truth.bits[0, k, t, 1]
            x = math.sqrt(0.3) * TINY.codebook[k, word] + math.sqrt(0.7) * seen.pilots[0, k, t].numpy()
            expected[t] += np.outer(x, H @ np.diag(seen.ris_phases[0, i, t].numpy()) @ h)
    np.testing.assert_allclose(seen.y[0], expected, atol=1e-12)


def test_fixed_site_frames_follow_the_paper():
    seen, truth = simulate_fixed_site(TINY, math.inf, **DOUBLE)
    data = ((1 - 2 * truth.bits[0, :, 0].numpy()) + 1j * (1 - 2 * truth.bits[0, :, 1].numpy())) / math.sqrt(2)
    X = np.diag(math.sqrt(0.3) * data + math.sqrt(0.7) * seen.pilots[0].numpy())
    H, h, theta = (x[0].numpy() for x in (truth.ris_bs_channel, seen.site_ris_channel, seen.ris_phases))
    np.testing.assert_allclose(seen.y[0].T, sum(H[i] @ np.diag(h[i]) @ theta[i].T @ X for i in range(2)), atol=1e-12)


@SIMULATORS
def test_a_frame_is_a_function_of_seed_split_and_index(simulate):
    frames = simulate(TINY, 10, 5, seed=3, **DOUBLE)[0].y
    torch.testing.assert_close(simulate(TINY, 10, [4, 1], seed=3, **DOUBLE)[0].y, frames[[4, 1]], rtol=0, atol=1e-13)
    others = [
        simulate(TINY, 10, 5, seed=seed, split=split, **DOUBLE)[0].y
        for seed, split in [(0, "test"), (3, "train"), (3, "validation")]
    ]
    firsts = torch.cat([frames, *others]).flatten(1)[:, 0].real
    assert len(firsts.unique()) == 20


@pytest.mark.slow
def test_another_process_draws_the_same_frame():
    code = "from unfolded import Scenario, simulate_multi_user as s; print(s(Scenario(slots=2), 10, [7])[0].y.tolist())"
    theirs = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert theirs.strip() == str(simulate_multi_user(Scenario(slots=2), 10, [7])[0].y.tolist())


def test_both_stages_share_h_and_sweeps_keep_the_geometry():
    site, users = simulate_fixed_site(TINY, 0, 2)[1], simulate_multi_user(TINY, 20, 2)[1]
    assert torch.equal(site.ris_bs_channel, users.ris_bs_channel)
    assert torch.equal(simulate_multi_user(TINY.replace(slots=9), -5, 2)[1].positions, users.positions)


@pytest.mark.parametrize(
    ("simulate", "noise_var", "power"), [(simulate_fixed_site, 0.1, 288), (simulate_multi_user, 0.05, 432)]
)
def test_powers_follow_the_conventions(simulate, noise_var, power):
    scenario = Scenario(slots=8)
    (noisy, truth), (clean, _) = (simulate(scenario, snr, 200, **DOUBLE) for snr in (10, math.inf))
    assert float((noisy.y - clean.y).abs().square().mean()) == pytest.approx(noise_var, rel=0.03)
    assert float(truth.ris_bs_channel.abs().square().mean()) == pytest.approx(1, rel=0.07)
    assert float(truth.received_power.mean()) == pytest.approx(power, rel=0.1)
    assert noisy.noise_var is None


def test_qpsk_ber_matches_theory():
    seen, truth = simulate_fixed_site(Scenario(slots=2000, **SMALL), -18, 10, **DOUBLE)
    energy = truth.cascade.abs().square().sum(-1)
    data = (truth.cascade.conj() * seen.y).sum(-1) - energy * math.sqrt(0.5) * seen.pilots
    errors = ((torch.view_as_real(data) < 0) != truth.bits).sum()
    expected = erfc((0.5 * energy / truth.noise_var[:, None] / 2).sqrt().numpy()).sum()
    assert expected > 1000 and abs(errors - expected) < 3.5 * math.sqrt(expected)


@pytest.mark.parametrize(("name", "low", "high"), [("paper", -0.7, 0.1), ("wide", -1, 1)])
def test_scattered_angles_fill_their_sector(name, low, high):
    angles = (
        simulate_fixed_site(load_scenario(name, slots=1, **SMALL), 0, 300)[1]
        .ris_bs_paths.angles[:, :, 1:]
        .flatten(0, 2)
    )
    assert (angles.amin(0) - low).abs().max() < 0.05 and (angles.amax(0) - high).abs().max() < 0.05
    assert (angles[:, 1:].norm(dim=-1) <= 1).all()


def test_few_bit_phases_and_free_space_loss():
    seen, truth = simulate_multi_user(TINY.replace(phase_bits=2, path_loss="free_space"), 200, **DOUBLE)
    torch.testing.assert_close(seen.ris_phases**4, torch.ones_like(seen.ris_phases))
    distance = math.dist(truth.positions[0, 0], TINY.ris_positions[1])
    assert float(truth.user_paths.gains[0, 0, 1].abs()) == pytest.approx(0.0107 / (4 * math.pi * distance))


@pytest.mark.parametrize("shape", [[(3, 4), (3, 4)], [(3, 4), (5, 2)], [(4, 1), (1, 6)]], ids=str)
def test_grid_transforms_are_the_dictionary_and_a_tight_frame(shape):
    ris = Array(np.eye(2, 3), shape, spacing=[(0.5, 0.5), (0.3, 0.7)])
    x = torch.randn(2, ris.elements, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    x = x * ris.tensor("present", x)
    dictionary = ris[:, None].response(ris.grid_angles((5, 6), x), centred=False)
    torch.testing.assert_close(ris.analyse(x, (5, 6)), (dictionary.conj() @ x[..., None])[..., 0])
    torch.testing.assert_close(ris.synthesise(ris.analyse(x, (5, 6)), (5, 6)), 30 * x)


def test_default_codebook_is_the_published_set(peer):
    published = peer("scma_codebooks")["CS1"].transpose(2, 1, 0)
    np.testing.assert_allclose(Scenario().codebook, published / np.sqrt((np.abs(published) ** 2).sum(-1).mean()))


@pytest.mark.parametrize(
    "change",
    [
        {"slots": 0},
        {"slots": 2.5},
        {"slots": 10**9},
        {"antennas": True},
        {"data_power": 1},
        {"data_power": -0.1},
        {"ris_shape": [12]},
        {"ris_positions": []},
        {"ris_positions": [[-9, 0, 0], [-9, 0, 0]]},
        {"bs_position": [0, math.nan, 0]},
        {"site_position": [-40, 0, 0]},
        {"user_region": [[30, 10], [5, 25], [0, 20]]},
        {"sector": [0.8, 0.9]},
        {"path_loss": "urban"},
        {"codebook": "missing.yaml"},
        {"slotz": 4},
    ],
    ids=str,
)
def test_an_impossible_scenario_names_its_field(change):
    with pytest.raises(InputError, match=next(iter(change))):
        load_scenario("paper", **change)


def test_a_scenario_file_survives_windows(tmp_path):
    (tmp_path / "mine.yaml").write_bytes(b"\xef\xbb\xbfslots: 9\r\n\r\ndata_power: 3e-1\r\n")
    scenario = load_scenario(tmp_path / "mine.yaml", antennas=4)
    assert (scenario.name, scenario.slots, scenario.data_power, scenario.antennas) == ("mine", 9, 0.3, 4)
