"""What the paper compares with, against closed forms and explicit matrices."""

import math

import numpy as np
import pytest
import torch

from tests import dense
from tests.helpers import scores
from unfolded import Scenario, ScmaMpa, load_codebook, make_receiver, make_task, simulate_fixed_site
from unfolded.receivers import FixedSitePilotsOnly, MultiUserPilotsOnly, StaticLink
from unfolded.tasks.link_metrics import throughput

pytestmark = pytest.mark.usefixtures("without_gradients")
GRID = (3, 3, 3)
ON_GRID = {"refine": {"type": "StayOnGrid"}}
MEDIUM = {"ris_shape": (5, 5), "slots": 128, "snr_db": 20}


def pure_pilots():
    """A frame, its explicit sensing matrix, and each atom's part of H."""
    scenario = Scenario(ris_shape=(4, 5), antennas=6, slots=40, data_power=0)
    seen, _ = simulate_fixed_site(scenario, 10, dtype=torch.complex128)
    columns, parts = [], []
    for ris, position in enumerate(seen.ris_positions):
        _, u, v = -position / np.linalg.norm(position)
        for at_bs, *at_ris in np.stack(np.meshgrid(*[[x, *scenario.sector] for x in (u, u, v)]), -1).reshape(-1, 3):
            parts.append(np.zeros((2, 6, 20), complex))
            parts[-1][ris] = np.outer(dense.a(at_bs, 6), dense.b(*at_ris, (4, 5)).conj())
            lit = (seen.ris_phases[0, ris] * seen.site_ris_channel[0, ris] * seen.pilots[0, :, None]).numpy()
            columns.append((lit @ parts[-1][ris].T).ravel())
    direct = [0, 27]
    return seen, np.array(columns).T, np.array(parts), direct


def test_omp_is_textbook_omp_from_the_lines_of_sight():
    seen, Z, parts, chosen = pure_pilots()
    y = seen.y.numpy().ravel()
    for _ in range(5):
        residual = y - Z[:, chosen] @ np.linalg.lstsq(Z[:, chosen], y)[0]
        chosen.append(np.argmax(np.abs(Z.conj().T @ residual) / np.linalg.norm(Z, axis=0)))
    expected = np.tensordot(np.linalg.lstsq(Z[:, chosen], y)[0], parts[chosen], 1)
    omp = make_receiver(
        "paper", "fixed_site", iterations=5, tolerance=0, acquire={"type": "GridOmp", "grid": GRID}, **ON_GRID
    )
    np.testing.assert_allclose(omp(seen).ris_bs_channel[0], expected, atol=1e-8)


def test_on_grid_uamp_is_algorithm_2_on_the_explicit_matrix():
    seen, Z, parts, _ = pure_pilots()
    y = seen.y.numpy().ravel()
    unit = np.sqrt(dense.power(y) / 40)
    expected = unit * np.tensordot(dense.algorithm_2(Z, y / unit, 20, tolerance=0, rate=0), parts, 1)
    search = {"type": "GridUamp", "grid": GRID, "iterations": 20, "max_paths": 27}
    found = make_receiver("paper", "fixed_site", iterations=1, acquire=search, **ON_GRID)(seen)
    np.testing.assert_allclose(found.ris_bs_channel[0], expected, atol=1e-7)


def test_damping_keeps_on_grid_uamp_from_diverging():
    task = make_task("fixed_site", snr_db=-20)
    batch = task.frames([8, 27])

    def nmse(damping):
        search = {"type": "GridUamp", "iterations": 100, "damping": damping}
        sensor = make_receiver("paper", "fixed_site", iterations=1, acquire=search, **ON_GRID)
        return task.score(batch, FixedSitePilotsOnly(sensor)(*batch.inputs))["nmse"]

    assert (nmse(0.5) < 0.5).all() and (nmse(1.0) >= 1).all()


def test_a_static_link_has_the_error_of_least_squares():
    task = make_task("fixed_site", ris_shape=(4, 4), slots=64, hold_phases=True, pilot_slots=4, snr_db=5)
    batch = task.frames(range(100))
    for iterations, used in ((1, 4), (10, 64)):
        error = (StaticLink(iterations)(*batch.inputs).cascade - batch.truth.cascade).abs().square().mean()
        assert float(error) == pytest.approx(10**-0.5 / used, rel=0.1)


def test_time_multiplexed_pilots_are_followed_by_data_at_full_power():
    seen, truth = simulate_fixed_site(Scenario(slots=8, pilot_share=0.3), 0)
    assert seen.pilot_slots == 3 and torch.equal(truth.symbols[:, :3], seen.pilots[:, :3])
    torch.testing.assert_close(torch.view_as_real(truth.symbols[:, 3:]), (1 - 2 * truth.bits[:, 3:]) / math.sqrt(2))


@pytest.mark.parametrize(("kind", "wrap"), [("fixed_site", FixedSitePilotsOnly), ("multi_user", MultiUserPilotsOnly)])
def test_without_feedback_superimposed_data_act_as_noise(kind, wrap):
    error, model = {"fixed_site": "nmse", "multi_user": "error"}[kind], wrap(make_receiver("refined", kind))
    apart, together = (scores(make_task(kind, pilot_share=share, **MEDIUM), model, 3) for share in (0.5, 0))
    assert apart["ber"].max() == 0 and together[error].median() > 10 * apart[error].median()


def test_without_interferers_the_matched_filter_decides_as_mpa_does():
    seen = make_task("multi_user", codebook="ofdma_6x6", **MEDIUM | {"snr_db": -22}).frames([0]).inputs[0]
    alone, joint = (
        make_receiver("paper", iterations=2, detect={"type": t})(seen) for t in ("SingleUserDetect", "HardMpa")
    )
    assert (alone.bits != joint.bits).double().mean() < 1e-3
    assert ScmaMpa(load_codebook("shared_6x3")).graph.degree == 2


def test_a_semi_passive_ris_reaches_the_bound_of_its_own_elements():
    task = make_task("multi_user", active_shape=(4, 4), data_power=0, slots=64, snr_db=25)
    truth = task.frames([0]).truth
    torch.testing.assert_close(truth.cascade.abs(), torch.ones(1, 6, 64, 32))
    assert 0.7 < scores(task, make_receiver(), 10)["ratio"].square().mean().sqrt() < 1.4


def test_throughput_is_the_capacity_of_the_bits_sent():
    found = throughput(torch.tensor([0, 0.11, 0.5, 0.9]), 512)
    torch.testing.assert_close(found, torch.tensor([512.0, 256, 0, 0]), rtol=0, atol=0.1)
