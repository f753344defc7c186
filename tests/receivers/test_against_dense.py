"""The structured receivers against the dense transcription, round by round."""

import numpy as np
import pytest
import torch

from tests import dense
from unfolded import Scenario, make_receiver, simulate_fixed_site, simulate_multi_user

THREE_RISS = ((-30, 28, 21), (-20, 30, 20), (-25, 5, 30))
EXACT = {"noise_known": True, "dtype": torch.complex128}


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(ris_shape=(3, 4), antennas=8, slots=24),
        Scenario(ris_shape=(4, 3), antennas=4, slots=7, data_power=0.2),
        Scenario(ris_shape=(3, 3), antennas=5, slots=20, paths=1, data_power=0.3, ris_positions=THREE_RISS),
    ],
    ids=["tall", "wide", "three RISs"],
)
def test_algorithm_3(scenario):
    seen, _ = simulate_multi_user(scenario, 5, **EXACT)
    arrays = [x[0].numpy() for x in (seen.y, seen.pilots, seen.ris_bs_channel, seen.ris_phases)]
    system = (seen.ris_positions, seen.ris_shape, seen.data_power, seen.codebook, float(seen.noise_var))
    grid = [2 * size for size in scenario.ris_shape]
    ours = make_receiver("paper", iterations=4, tolerance=0, acquire={"oversampling": 2}).trace(seen)
    for estimate, (words, angles, positions) in zip(ours, dense.algorithm_3(*arrays, *system, grid, 4), strict=True):
        np.testing.assert_array_equal(estimate.bits[0] @ torch.tensor([2, 1]), words)
        np.testing.assert_allclose(estimate.angles[0], angles, rtol=0, atol=1e-8)
        np.testing.assert_allclose(estimate.positions[0], positions, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(ris_shape=(4, 5), antennas=6, slots=40),
        Scenario(ris_shape=(4, 4), antennas=4, slots=12, data_power=0.3, ris_positions=THREE_RISS),
    ],
    ids=["tall", "wide with three RISs"],
)
def test_algorithm_1(scenario):
    seen, _ = simulate_fixed_site(scenario, 5, **EXACT)
    arrays = [x[0].numpy() for x in (seen.y, seen.pilots, seen.site_ris_channel, seen.ris_phases)]
    system = (seen.ris_positions, seen.bs_position, seen.ris_shape, seen.data_power, float(seen.noise_var), seen.sector)
    search = {"grid": (3, 4, 3), "rounds": 2, "iterations": 3, "max_paths": 8}
    receiver = make_receiver("paper", "fixed_site", iterations=6, tolerance=0, acquire=search)
    ours = receiver.iterate(receiver.init(receiver.pose(seen)))
    for outcome, (H, bits, likelihood) in zip(
        ours, dense.algorithm_1(*arrays, *system, *search.values(), 6), strict=True
    ):
        estimate = receiver.result(outcome)
        np.testing.assert_array_equal(estimate.bits[0], bits)
        np.testing.assert_allclose(estimate.ris_bs_channel[0], H, rtol=0, atol=1e-8)
        assert float(outcome.state.objective) == pytest.approx(likelihood, rel=1e-8)


@pytest.mark.slow
def test_algorithm_3_with_the_noise_unknown_stops_where_the_transcription_does():
    seen, _ = simulate_multi_user(Scenario(ris_shape=(3, 3), antennas=8, slots=24), 5, dtype=torch.complex128)
    arrays = [x[0].numpy() for x in (seen.y, seen.pilots, seen.ris_bs_channel, seen.ris_phases)]
    system = (seen.ris_positions, seen.ris_shape, seen.data_power, seen.codebook, None)
    rounds = list(dense.algorithm_3(*arrays, *system, (6, 6), 40, delta_eta=1e-10))
    ours = make_receiver("paper", acquire={"oversampling": 2})(seen)
    assert 3 < int(ours.iterations) == len(rounds) < 40
    np.testing.assert_allclose(ours.angles[0], rounds[-1][1], rtol=0, atol=1e-8)


def test_algorithm_1_with_the_noise_unknown_stops_where_the_transcription_does():
    seen, _ = simulate_fixed_site(Scenario(ris_shape=(4, 5), antennas=6, slots=40, paths=2), 10, dtype=torch.complex128)
    arrays = [x[0].numpy() for x in (seen.y, seen.pilots, seen.site_ris_channel, seen.ris_phases)]
    system = (seen.ris_positions, seen.bs_position, seen.ris_shape, seen.data_power, None, seen.sector)
    search = {"grid": (3, 4, 3), "rounds": 2, "iterations": 3, "max_paths": 3}
    rounds = list(dense.algorithm_1(*arrays, *system, *search.values(), 60, delta_chi=1e-3))
    ours = make_receiver("paper", "fixed_site", acquire=search)(seen)
    assert 3 < int(ours.iterations) == len(rounds) < 60
    np.testing.assert_allclose(ours.ris_bs_channel[0], rounds[-1][0], rtol=0, atol=1e-8)


@pytest.mark.parametrize("stage", [{"detect": {"type": "MlDetect"}}, {"acquire": {"type": "SblSearch"}}], ids=str)
def test_the_costly_rivals_end_where_algorithm_3_does(stage):
    seen, truth = simulate_multi_user(Scenario(ris_shape=(4, 4), antennas=8, slots=96), 20, dtype=torch.complex128)
    theirs = make_receiver("paper", **stage)(seen)
    torch.testing.assert_close(theirs.positions, make_receiver("paper")(seen).positions, atol=0.02, rtol=0)
    assert torch.equal(theirs.bits, truth.bits)
