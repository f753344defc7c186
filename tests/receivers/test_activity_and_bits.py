"""Users who are silent, bits of one's own, and what an outer decoder says of them."""

import numpy as np
import pytest
import torch

import unfolded
from tests.helpers import SMALL, WIDE, receiver, scores
from unfolded import InputError, load_scenario, make_receiver, make_task, simulate_fixed_site, simulate_multi_user
from unfolded.receivers import MlDetect, MultiUserPilotsOnly, Reason, SingleUserDetect, StaticLink

pytestmark = pytest.mark.usefixtures("without_gradients")


@pytest.mark.parametrize(
    "site",
    [
        {"slots": 32, "activity": 0.5},
        {"slots": 24, "activity": 0.1, "power_spread_db": 20},
        {"slots": 48, "activity": 0.6, "user_paths": 2, "direct_path_db": 5, "frequency_offset": 0.2},
        {"slots": 12, "activity": 0.4, **WIDE},
    ],
    ids=str,
)
def test_silent_users_are_told_from_those_who_send(site):
    task = make_task("multi_user", **site)
    batch = task.frames(4)
    found, sent = make_receiver()(*batch.inputs), batch.truth.active
    assert torch.equal(found.active > 0.5, sent) and torch.equal(found.reason == Reason.SILENT, ~sent)
    assert not found.llr[~sent].any() and torch.equal(found.bits[sent], batch.truth.bits[sent])
    scored = task.score(batch, found)
    assert torch.equal(scored["ratio"].isnan(), ~sent) and scored["ratio"].nanmedian() < 1.5
    assert scored["missed"].nansum() == scored["false"].nansum() == scored["ber"].nansum() == 0


def test_the_bound_among_silent_users_is_that_of_the_others_alone():
    seen, truth = simulate_multi_user(load_scenario("paper", slots=8), 10, active=[1, 0, 0, 0, 0, 0])
    crowded = unfolded.multi_user_bound(*simulate_multi_user(load_scenario("paper", slots=8), 10)).position_error
    least = unfolded.multi_user_bound(seen, truth).position_error
    assert least[0, 1:].isinf().all() and 0.3 * crowded[0, 0] < least[0, 0] < crowded[0, 0]


def test_scores_count_the_senders_and_a_capture_keeps_who_they_were(tmp_path):
    task = make_task("multi_user", slots=16, activity=0.5)
    batch = task.frames(5)

    def guess(seen):
        return {"positions": batch.truth.positions + ~batch.truth.active[..., None] * 100 + 1 / 3**0.5}

    rows = unfolded.evaluate({"guess": guess}, task, tmp_path / "out", trials=5, batch_size=5)
    found = {row.metric: row.estimate for row in rows if row.method == "guess"}
    assert found["rmse_m"] == pytest.approx(1, abs=1e-4) and (found["missed"], found["false"]) == (0, 1)
    unfolded.save_capture(tmp_path / "a.npz", batch.inputs[0], batch.truth)
    recorded = scores(make_task("multi_user", input=tmp_path / "a.npz"), make_receiver(), 1)
    assert recorded["false"].nansum() == 0 and recorded["ratio"].nanmedian() < 1.5


@pytest.mark.parametrize("band", [{}, WIDE], ids=["narrow", "wide"])
@pytest.mark.parametrize(
    ("simulate", "kind"), [(simulate_multi_user, "multi_user"), (simulate_fixed_site, "fixed_site")]
)
def test_the_bits_that_are_given_are_sent(simulate, kind, band, tmp_path):
    scenario = load_scenario("paper", slots=48, **band)
    drawn, truth = simulate(scenario, 20)
    assert torch.equal(simulate(scenario, 20, bits=truth.bits)[0].y, drawn.y)
    bits = np.random.default_rng(0).integers(2, size=truth.bits.shape)
    seen = simulate(scenario, 20, bits=bits)[0].replace(prior_llr=0.5 - bits)
    unfolded.save_capture(tmp_path / "a.mat", seen)
    seen = unfolded.load_capture(tmp_path / "a.mat")
    assert torch.equal(seen.prior_llr, torch.tensor(0.5 - bits))
    assert np.array_equal(make_receiver(kind=kind)(seen).bits, bits)
    with pytest.raises(InputError, match="bits must hold only 0 and 1"):
        simulate(scenario, 20, bits=2 * bits)


RECEIVERS = {
    "refined": lambda: make_receiver(iterations=2),
    "paper": lambda: receiver("paper", "multi_user", iterations=2),
    "maximum likelihood": lambda: receiver("paper", "multi_user", iterations=2, detect=MlDetect()),
    "single user": lambda: receiver("paper", "multi_user", iterations=2, detect=SingleUserDetect()),
    "pilots only": lambda: MultiUserPilotsOnly(make_receiver(iterations=2)),
    "refined site": lambda: make_receiver(kind="fixed_site", iterations=2),
    "paper site": lambda: receiver("paper", "fixed_site", iterations=2),
    "static link": StaticLink,
}


@pytest.mark.parametrize("name", RECEIVERS)
def test_where_the_data_have_no_power_the_posterior_is_the_prior(name):
    model = RECEIVERS[name]()
    simulate = simulate_multi_user if model.solves == "multi_user" else simulate_fixed_site
    seen, truth = simulate(load_scenario("paper", slots=40, data_power=1e-14, **SMALL), 10)
    prior = 15 * torch.randn(truth.bits.shape, generator=torch.Generator().manual_seed(0))
    assert torch.allclose(model(seen.replace(prior_llr=prior)).llr, prior, atol=0.05)


def test_the_extrinsic_part_keeps_its_sign_under_any_prior():
    seen, truth = simulate_multi_user(load_scenario("paper", slots=64), 10)
    signs = 1.0 - 2 * truth.bits
    assert torch.allclose(
        make_receiver()(seen.replace(prior_llr=0 * signs)).positions, make_receiver()(seen).positions, atol=1e-3
    )
    for size in (3, 50, torch.inf):
        llr = make_receiver()(seen.replace(prior_llr=size * signs)).llr
        assert (llr * signs > min(size, 1e4) + 5).all()
