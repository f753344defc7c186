import itertools

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from tests import dense
from unfolded import InputError, Scenario, ScmaMpa
from unfolded.solvers.scma.rescaled import LLR_CLIP


def complex_normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def block(rng, occupied, words, antennas):
    users, bands = np.shape(occupied)
    codebook = complex_normal(rng, users, words, bands) * np.array(occupied)[:, None]
    return codebook, complex_normal(rng, bands, antennas), complex_normal(rng, users, bands, antennas)


@pytest.mark.parametrize("seed", range(8))
def test_any_graph_matches_explicit_loops(seed):
    rng = np.random.default_rng(seed)
    occupied = rng.random((5, 4)) < 0.45
    occupied[0, 0] = True
    words = 2 ** (1 + seed % 3)
    codebook, y, h = block(rng, occupied, words, 1 + seed % 2)
    prior = rng.standard_normal((5, words))
    ours = ScmaMpa(codebook, 4)(y, h, 3.0, torch.tensor(prior)).log_posterior
    np.testing.assert_allclose(ours, dense.mpa(y, h, codebook, 3.0, 4, prior), atol=1e-9)


def test_on_a_tree_it_is_the_exact_posterior():
    codebook, y, h = block(np.random.default_rng(0), [[1, 0, 0], [1, 1, 0], [1, 0, 0], [0, 1, 1]], 4, 3)
    joint = np.zeros((4,) * 4)
    for words in itertools.product(range(4), repeat=4):
        joint[words] = -np.sum(np.abs(y - np.einsum("ks,ksm->sm", codebook[range(4), words], h)) ** 2) / 5
    exact = np.array([logsumexp(np.moveaxis(joint, k, 0).reshape(4, -1), 1) for k in range(4)]) - logsumexp(joint)
    result = ScmaMpa(codebook)(y, h, 5.0)
    np.testing.assert_allclose(result.log_posterior, exact, atol=1e-10)
    np.testing.assert_allclose(result.llr[:, 0], logsumexp(exact[:, :2], 1) - logsumexp(exact[:, 2:], 1), atol=1e-10)


def test_a_certain_prior_decides():
    codebook = Scenario().codebook
    _, y, h = block(np.random.default_rng(1), np.ones((6, 4)), 4, 1)
    prior = torch.nn.functional.one_hot(torch.arange(6) % 4).float().log()
    result = ScmaMpa(codebook)(torch.tensor(y).cfloat(), torch.tensor(h).cfloat(), 1e-6, prior)
    assert result.codewords.tolist() == [0, 1, 2, 3, 0, 1] and result.llr.isfinite().all()


def test_units_and_casts_of_the_module_change_nothing():
    _, y, h = block(np.random.default_rng(2), np.ones((6, 4)), 4, 2)
    y, h, detector = torch.tensor(y).cfloat(), torch.tensor(h).cfloat(), ScmaMpa(torch.tensor(Scenario().codebook))
    expected = detector(y, h, 0.5).llr
    torch.testing.assert_close(
        detector.to(torch.float32)(y * 1e-12, h * 1e-12, 0.5e-24).llr, expected, rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize("claimed_noise", [1.0, 1e-2, 1e-4], ids="noise told times {}".format)
@pytest.mark.parametrize("noise_var", [1.0, 3e-2, 1e-4])
@pytest.mark.parametrize("graph", ["regular", "irregular, with priors"])
def test_single_precision_is_exact_up_to_the_clip(graph, noise_var, claimed_noise):
    rng, codebook, prior = np.random.default_rng(4), Scenario().codebook, None
    if graph != "regular":
        codebook = (
            complex_normal(rng, 4, 4, 4) * np.array([[1, 1, 1, 0], [1, 0, 1, 0], [1, 0, 0, 0], [0, 1, 0, 1]])[:, None]
        )
        prior = torch.tensor(5 * rng.standard_normal((1500, 4, 4))).float()
    users = len(codebook)
    h = complex_normal(rng, 1500, users, 4, 1)
    sent = codebook[np.arange(users), rng.integers(4, size=(1500, users))]
    y = (h * sent[..., None]).sum(1) + noise_var**0.5 * complex_normal(rng, 1500, 4, 1)
    inputs = (torch.tensor(y).cfloat(), torch.tensor(h).cfloat(), noise_var * claimed_noise, prior)
    fast, in_logs = ScmaMpa(codebook)(*inputs), ScmaMpa(codebook).trace(*inputs)
    *_, exact = in_logs
    assert torch.equal(fast.codewords, exact.codewords) and torch.equal(fast.bits, exact.bits)
    clipped = [result.llr.clamp(-LLR_CLIP, LLR_CLIP) for result in (fast, exact)]
    torch.testing.assert_close(*clipped, rtol=0, atol=1e-2)


def test_full_freshness_is_a_serial_schedule():
    """On a chain, one serial pass already tells the last user everything."""
    codebook, y, h = block(np.random.default_rng(3), [[1, 0, 0], [1, 1, 0], [0, 1, 1], [0, 0, 1]], 2, 1)
    serial = ScmaMpa(codebook, 1).unfold()
    serial.freshness.offset.data.fill_(1)
    torch.testing.assert_close(serial(y, h, 4.0).llr[-1], ScmaMpa(codebook, 5)(y, h, 4.0).llr[-1])


@pytest.mark.parametrize("codebook", [np.ones((6, 3, 4)), np.ones((6, 4)), np.zeros((2, 2, 2)), np.ones((12, 16, 2))])
def test_unusable_codebooks_are_refused(codebook):
    with pytest.raises(InputError, match="codebook"):
        ScmaMpa(codebook)


def test_wrong_shapes_are_named():
    with pytest.raises(InputError, match="h must"):
        ScmaMpa(Scenario().codebook)(torch.ones(4, 1), torch.ones(4, 6, 1), 1.0)
