"""The three solvers against independent implementations, iterate by iterate."""

import numpy as np
import pytest
import torch

from unfolded import SblEm, ScmaMpa, UampSbl


def assert_close(ours, theirs):
    assert np.linalg.norm(ours.numpy() - theirs) <= 1e-8 * np.linalg.norm(theirs)


@pytest.mark.parametrize("kind", ["iid", "iid_real"])
def test_sbl_em(peer, kind):
    data = peer(f"sbl_em_{kind}")
    problem = torch.tensor(data["A"]), torch.tensor(data["y"]), float(data["noise_var"])
    plain = list(SblEm(201, 0, shape=0, rate=0, normalize=False).trace(*problem))
    with_hyperprior = list(SblEm(200, 0, shape=1e-6, rate=1e-6, normalize=False).trace(*problem))
    for row, count in enumerate(data["iters"]):
        assert_close(plain[count].mean, data["x_hat_iters"][row])
        assert_close(1 / plain[count - 1].precision, data["var_iters"][row])
        assert_close(with_hyperprior[count - 1].mean, data["xu_x_hat_iters"][row])


@pytest.mark.parametrize("kind", ["iid", "iid_real"])
def test_uamp_sbl(peer, kind):
    data = peer(f"uamp_sbl_{kind}")
    solver = UampSbl(200, 0, shape=0.01, rate=0, normalize=False)
    states = [outcome.state for outcome in solver.iterate(solver.init(solver.pose(data["A"], data["y"])))]
    for row, count in enumerate(data["iters"]):
        state = states[count - 1]
        assert_close(state.mean, data["x_hat_iters"][row])
        assert_close(1 / state.prior_var, data["gamma_iters"][row])
        assert_close(1 / state.noise_var, data["beta_iters"][row])
        assert_close(state.shape, data["epsilon_iters"][row])


@pytest.mark.parametrize("name", ["scma_awgn_ebn0_08dB", "scma_rayleigh_ebn0_10dB"])
@pytest.mark.parametrize(("iterations", "key"), [(1, "llr_iter1"), (2, "llr_iter2"), (10, "llr")])
def test_mpa_llr(peer, name, iterations, key):
    data = peer(name)
    theirs = data[key]
    y = torch.tensor(data["y"][: len(theirs)], dtype=torch.complex128)[..., None]
    h = torch.tensor(data["h"][: len(theirs)], dtype=torch.complex128).mT[..., None]
    ours = ScmaMpa(data["codebook"].transpose(2, 1, 0), iterations)(y, h, float(data["N0"])).llr.numpy()
    exact = np.abs(theirs) < 600
    np.testing.assert_allclose(ours[exact], theirs[exact], rtol=0, atol=1e-8)
    assert (np.sign(ours[~exact]) == np.sign(theirs[~exact])).all()


@pytest.mark.parametrize("channel", ["awgn", "rayleigh"])
def test_mpa_ber_is_within_sampling_error_of_the_table(peer, channel):
    table, blocks = peer("scma_ber_table"), 20_000
    codebook = torch.tensor(peer("scma_codebooks")["CS1"].transpose(2, 1, 0), dtype=torch.complex64)
    generator = torch.Generator().manual_seed(0)
    points = [
        p for p in zip(*(table[f"{channel}_{k}"] for k in ("ebn0_db", "ber", "bits")), strict=True) if p[1] > 5e-4
    ]
    assert len(points) >= 3
    for ebn0_db, their_ber, their_bits in points:
        noise_var = 1 / (3 * 10 ** (float(ebn0_db) / 10))
        words = torch.randint(4, (blocks, 6), generator=generator)
        h = torch.randn(blocks, 6, 4, 1, dtype=torch.complex64, generator=generator)
        h = h if channel == "rayleigh" else torch.ones_like(h)
        noise = torch.randn(blocks, 4, 1, dtype=torch.complex64, generator=generator)
        y = (h * codebook[torch.arange(6), words][..., None]).sum(1) + noise_var**0.5 * noise
        wrong = ScmaMpa(codebook)(y, h, noise_var).bits != torch.stack([words // 2, words % 2], -1)
        per_block = wrong.double().mean((1, 2))
        # Errors cluster within a block, so both standard errors come from the spread over blocks.
        error = per_block.std() * np.sqrt(1 / blocks + 12 / their_bits)
        assert abs(per_block.mean() - their_ber) < 3.5 * error, ebn0_db
