"""Several snapshots under one prior, against dense transcriptions and the peers; and a codebook's gradient."""

import numpy as np
import pytest
import torch

from unfolded import SblEm, Scenario, ScmaMpa, UampSbl, load_model, make_task, train


def dense_sbl(A, Y, iterations):
    variances, noise = np.ones(A.shape[1]), 1.0
    for _ in range(iterations):
        covariance = np.linalg.inv(A.conj().T @ A / noise + np.diag(1 / variances))
        X = covariance @ A.conj().T @ Y / noise
        determined = np.sum(1 - covariance.diagonal().real / variances)
        noise = (np.linalg.norm(Y - A @ X) ** 2 / Y.shape[1] + noise * determined) / len(A)
        variances = (np.abs(X) ** 2).mean(1) + covariance.diagonal().real
    return X, noise


def dense_uamp(A, Y, iterations):
    U, values, _ = np.linalg.svd(A)
    R, Phi, energy = U.conj().T @ Y, U.conj().T @ A, np.pad(values**2, (0, len(A) - len(values)))[:, None]
    X, S, tau, gamma, beta, shape = np.zeros((A.shape[1], Y.shape[1])), 0 * R, 1.0, np.ones((A.shape[1], 1)), 1.0, 1e-3
    for _ in range(iterations):
        tau_p = tau * energy
        P = Phi @ X - tau_p * S
        H = (beta * tau_p * R + P) / (1 + beta * tau_p)
        beta = R.size / (np.linalg.norm(R - H) ** 2 + Y.shape[1] * np.sum(tau_p / (1 + beta * tau_p)))
        S = (R - P) / (tau_p + 1 / beta)
        tau_q = len(X) / np.sum(energy / (tau_p + 1 / beta))
        X, tau = (X + tau_q * Phi.conj().T @ S) / (1 + tau_q * gamma), tau_q * np.mean(1 / (1 + tau_q * gamma))
        gamma = (2 * shape + 1) / ((np.abs(X) ** 2).mean(1, keepdims=True) + tau)
        shape = 0.5 * np.sqrt(np.log(gamma.mean()) - np.log(gamma).mean())
    return X, 1 / beta


@pytest.mark.parametrize(("rows", "is_complex", "frames_per_matrix"), [(8, True, 1), (8, False, 4), (16, True, 4)])
@pytest.mark.parametrize(
    ("solver", "dense"),
    [
        (SblEm(6, 0, shape=0, rate=0, normalize=False, joint=True), dense_sbl),
        (UampSbl(6, 0, normalize=False, joint=True), dense_uamp),
    ],
    ids=["SblEm", "UampSbl"],
)
def test_against_a_dense_transcription(solver, dense, rows, is_complex, frames_per_matrix):
    sizes = {"rows": rows, "columns": 12, "snapshots": 3, "frames_per_matrix": frames_per_matrix}
    A, Y = make_task("sparse", is_complex=is_complex, **sizes).frames(range(3), dtype=torch.complex128).inputs
    found = solver(A, Y)
    for frame in range(3):
        X, noise = dense(A.expand(3, -1, -1)[frame].numpy(), Y[frame].numpy().T, 6)
        np.testing.assert_allclose(found.mean[frame].mT, X, atol=1e-9)
        assert float(found.noise_var[frame]) == pytest.approx(noise)
    assert found.precision.shape == (3, 12) and found.status.shape == (3,) and found.variance.shape == (3, 3, 12)


def test_against_the_peers(peer):
    uamp, sbl = peer("uamp_sbl_iid"), peer("sbl_em_iid")
    found = UampSbl(200, 0, shape=0.01, normalize=False, joint=True)(uamp["A"], uamp["Y_mmv"].T)
    np.testing.assert_allclose(found.mean.mT, uamp["X_mmv_hat"], atol=1e-7)
    found = SblEm(201, 0, shape=0, rate=0, normalize=False, joint=True)(sbl["A"], sbl["Y_mmv"].T, sbl["noise_var"])
    np.testing.assert_allclose(found.mean.mT, sbl["X_mmv_hat"], atol=1e-7)


@pytest.mark.parametrize("solver", [SblEm, UampSbl])
def test_one_snapshot_is_the_plain_solver(solver):
    A, y = make_task("sparse", rows=8, columns=12).frames(range(2), dtype=torch.complex128).inputs
    torch.testing.assert_close(solver(joint=True)(A, y[:, None]).mean[:, 0], solver()(A, y).mean)


def test_a_codebook_gets_its_gradient():
    y, h, noise_var = make_task("scma", blocks=2, snr_db=2).frames([0], dtype=torch.complex128).inputs
    codebook = torch.tensor(Scenario().codebook, requires_grad=True)
    graph = codebook != 0
    assert torch.autograd.gradcheck(lambda c: ScmaMpa(c * graph, 2)(y, h, noise_var).llr, codebook, fast_mode=True)


@pytest.mark.filterwarnings("ignore::unfolded.support.errors.Notice")
def test_a_codebook_that_is_a_parameter_is_trained_and_kept(tmp_path):
    task, model = make_task("scma", blocks=4), ScmaMpa(torch.nn.Parameter(torch.tensor(Scenario().codebook)), 2)
    loaded, inputs = load_model(train(model, task, tmp_path, steps=2, tuning_steps=0)), task.frames([0]).inputs
    assert 0 < np.abs(loaded.codebook.numpy() - task.codebook).max() < 0.02
    torch.testing.assert_close(loaded(*inputs).llr, model(*inputs).llr)
