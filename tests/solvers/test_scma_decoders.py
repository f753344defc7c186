"""Max-log MPA, EPA and ML against enumeration, explicit loops and a peer's data."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax

from tests.meta_device import on_meta
from tests.solvers.test_mpa import block, complex_normal
from unfolded import InputError, ScmaEpa, ScmaMl, ScmaMpa, Status, load_codebook, load_model, make_task, save_model

TREE = [[1, 0, 0], [1, 1, 0], [1, 0, 0], [0, 1, 1]]
DECODERS = {
    "MPA": ScmaMpa,
    "max-log MPA": lambda codebook: ScmaMpa(codebook, max_log=True),
    "EPA": ScmaEpa,
    "ML": ScmaMl,
}


def random_block(seed):
    rng = np.random.default_rng(seed)
    occupied = rng.random((4, 3)) < 0.6
    occupied[0, 0] = True
    words = 2 ** (1 + seed % 2)
    return *block(rng, occupied, words, 1 + seed % 3), rng.standard_normal((4, words))


def enumerated(codebook, y, h, noise_var, prior, combine=logsumexp):
    users, words, _ = codebook.shape
    joint = np.zeros((words,) * users)
    for sent in itertools.product(range(words), repeat=users):
        misfit = y - np.einsum("ks,ksm->sm", codebook[range(users), sent], h)
        joint[sent] = prior[range(users), sent].sum() - np.sum(np.abs(misfit) ** 2) / noise_var
    belief = np.array([combine(np.moveaxis(joint, k, 0).reshape(words, -1), 1) for k in range(users)])
    return belief - logsumexp(belief, 1, keepdims=True)


def epa_in_loops(codebook, y, h, noise_var, prior, iterations, damping):
    """In means and variances, where the solver has precisions."""
    edges = [(k, s, m) for k, s, m in np.ndindex(h.shape) if codebook[k, :, s].any()]

    def moments(belief, k, s):
        mean = softmax(belief[k]) @ codebook[k, :, s]
        return np.array([mean, softmax(belief[k]) @ np.abs(codebook[k, :, s] - mean) ** 2])

    to_band = {(k, s, m): moments(prior, k, s) for k, s, m in edges}
    for _ in range(iterations):
        belief, to_user = prior.copy(), {}
        for k, s, m in edges:
            others = [edge for edge in edges if edge[1:] == (s, m) and edge[0] != k]
            mean = (y[s, m] - sum(h[edge] * to_band[edge][0] for edge in others)) / h[k, s, m]
            spread = noise_var + sum(abs(h[edge]) ** 2 * to_band[edge][1].real for edge in others)
            to_user[k, s, m] = mean, spread / abs(h[k, s, m]) ** 2
            belief[k] -= np.abs(codebook[k, :, s] - mean) ** 2 / to_user[k, s, m][1]
        for edge, (heard, heard_var) in to_user.items():
            mean, variance = moments(belief, *edge[:2])
            if variance.real < 0.95 * heard_var:
                fresh_var = 1 / (1 / variance - 1 / heard_var)
                fresh = np.array([fresh_var * (mean / variance - heard / heard_var), fresh_var])
                to_band[edge] = (1 - damping) * to_band[edge] + damping * fresh
    return belief - logsumexp(belief, 1, keepdims=True)


@pytest.mark.parametrize("seed", range(6))
def test_ml_is_the_enumerated_posterior(seed):
    codebook, y, h, prior = random_block(seed)
    found = ScmaMl(codebook)(y, h, 3.0, prior).log_posterior
    np.testing.assert_allclose(found, enumerated(codebook, y, h, 3.0, prior), atol=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_epa_matches_explicit_loops(seed):
    codebook, y, h, prior = random_block(seed)
    found = ScmaEpa(codebook, 4, damping=0.7)(y, h, 6.0, prior).log_posterior
    np.testing.assert_allclose(found, epa_in_loops(codebook, y, h, 6.0, prior, 4, 0.7), atol=1e-8)


def test_on_a_tree_max_log_finds_each_words_best_combination():
    codebook, y, h = block(np.random.default_rng(0), TREE, 4, 2)
    exact = enumerated(codebook, y, h, 5.0, np.zeros((4, 4)), np.max)
    found = ScmaMpa(codebook, max_log=True)(y, h, 5.0)
    np.testing.assert_allclose(found.log_posterior, exact, atol=1e-10)
    np.testing.assert_allclose(found.llr[:, 1], exact[:, ::2].max(1) - exact[:, 1::2].max(1), atol=1e-10)


def test_max_log_is_proportional_to_the_snr_also_in_single_precision():
    y, h, noise_var = make_task("scma", blocks=8, snr_db=2).frames([0]).inputs
    model = ScmaMpa(load_codebook(), max_log=True)
    torch.testing.assert_close(model(y, h, noise_var).llr, 4 * model(y, h, 4 * noise_var).llr)


def test_the_decoders_rank_as_they_should_on_a_peers_frames(peer):
    data = peer("scma_rayleigh_ebn0_10dB")
    inputs = torch.tensor(data["y"])[..., None], torch.tensor(data["h"]).mT[..., None], float(data["N0"])
    bits = {name: make(data["codebook"].transpose(2, 1, 0))(*inputs).bits.numpy() for name, make in DECODERS.items()}
    theirs = ((data["llr"] <= 0) != data["bits"]).mean()
    ratio = {name: (found != data["bits"]).mean() / theirs for name, found in bits.items()}
    assert 0.85 < ratio["ML"] < ratio["MPA"] == 1 and 0.95 < ratio["max-log MPA"] < 1.1 < ratio["EPA"] < 3


def test_what_is_too_large_to_enumerate_is_refused_and_epa_takes_it():
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match=r"4\^9. Use ScmaMpa"):
        ScmaMl(np.eye(9)[:, None] * complex_normal(rng, 9, 4, 9))
    codebook, h = complex_normal(rng, 12, 16, 2), complex_normal(rng, 12, 2, 24)
    sent = rng.integers(16, size=12)
    y = np.einsum("ks,ksm->sm", codebook[range(12), sent], h) + 0.1 * complex_normal(rng, 2, 24)
    assert ScmaEpa(codebook)(y, h, 0.02).codewords.tolist() == sent.tolist()


@pytest.mark.parametrize("name", DECODERS)
def test_every_decoder_is_called_and_kept_alike(name, tmp_path):
    task = make_task("scma", blocks=150, snr_db=12, diversity=2)
    model, (y, h, noise_var) = DECODERS[name](task.codebook), task.frames(range(2)).inputs
    together = model(y, h, noise_var).llr.clamp(-20, 20)
    loaded = load_model(save_model(model, tmp_path))
    assert loaded.algorithm == name
    alone = loaded(1e-20 * y[1, -1], 1e-20 * h[1, -1], 1e-40 * noise_var).llr.clamp(-20, 20)
    torch.testing.assert_close(alone, together[1, -1], rtol=0, atol=0.02)
    assert on_meta(model, y[:, :2], h[:, :2], noise_var).llr.shape == (2, 2, 6, 2)
    assert model(y[:0], h[:0], noise_var).llr.shape == (0, 150, 6, 2)

    y, h = y[0, :3].clone(), h[0, :3]
    y[0] = torch.nan
    certain = model(y, h, 0.0, torch.nn.functional.one_hot(torch.arange(6) % 4).log())
    assert (certain.status == Status.NON_FINITE).tolist() == [True, False, False]
    assert certain.codewords[1:].tolist() == [[0, 1, 2, 3, 0, 1]] * 2 and certain.llr.isfinite().all()


def test_a_command_knows_every_part_without_the_public_names():
    """Those import every class, and so hide from the other tests one that the commands never import."""
    names = {"ScmaMpa", "ScmaEpa", "ScmaMl", "LearnedCodebook", "Likelihood", "ClippedLikelihood", "LearnedLikelihood"}
    program = "import unfolded.tasks; from unfolded.solvers.component import _REGISTRY; print(*_REGISTRY)"
    assert names <= set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
