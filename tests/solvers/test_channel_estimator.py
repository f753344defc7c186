"""The channel estimator and the Gaussian priors, against dense transcriptions and known covariances."""

import numpy as np
import pytest
import torch

from tests.meta_device import on_meta
from unfolded import ChannelEstimator, InputError, MacKayUpdate, PartialFourier, PilotDesign, load_model, save_model
from unfolded.design.pilots import designed_pilots
from unfolded.solvers.sparse.gaussian import Examples, Mixture, fit_covariance, fit_noise_var, shrunk

N, M, ATOMS, NOISE = 8, 5, 12, 0.02


def gaussian(rng, *shape, is_complex=True):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / 2**0.5 if is_complex else rng.standard_normal(shape)


def problem(is_complex=True, frames=3, rows=M):
    rng = np.random.default_rng(0)
    D, F = gaussian(rng, N, ATOMS, is_complex=is_complex), 0.3 * gaussian(rng, N, N, is_complex=is_complex)
    W, y = gaussian(rng, frames, rows, N, is_complex=is_complex), 3 * gaussian(rng, frames, rows, is_complex=is_complex)
    return {"dictionary": D, "variances": rng.uniform(0.5, 2, ATOMS), "covariance": F @ F.conj().T}, W, y


def dense(prior, W, y, iterations):
    """MacKay's iteration on the covariance of h itself, for one frame."""
    D, C, variances = prior["dictionary"], prior["covariance"], prior["variances"]
    expected = np.trace(W @ (D * variances @ D.conj().T + C) @ W.conj().T).real
    power = (np.vdot(y, y).real - len(y) * NOISE) / expected
    variances, C, A = power * variances, power * C, W @ D
    for _ in range(iterations):
        total = D * variances @ D.conj().T + C
        inverse = np.linalg.inv(W @ total @ W.conj().T + NOISE * np.eye(len(y)))
        channel = total @ W.conj().T @ inverse @ y
        variances = variances * (abs(A.conj().T @ inverse @ y) ** 2 / np.diag(A.conj().T @ inverse @ A).real + 0.01)
    return channel


@pytest.mark.parametrize("rows", [M, 2 * ATOMS])
@pytest.mark.parametrize("iterations", [1, 4])
@pytest.mark.parametrize("is_complex", [False, True])
def test_equals_a_dense_transcription_before_and_after_unfolding(is_complex, iterations, rows):
    prior, W, y = problem(is_complex, rows=rows)
    model = ChannelEstimator(**prior, iterations=iterations, tolerance=0, update=MacKayUpdate())
    wanted = np.stack([dense(prior, *frame, iterations) for frame in zip(W, y, strict=True)])
    for each in (model, model.unfold()):
        found = each(W, y, NOISE).mean
        assert found.is_complex() == is_complex
        np.testing.assert_allclose(found.detach(), wanted, rtol=2e-3, atol=1e-4)


def test_has_no_unit_and_does_not_depend_on_its_batch():
    prior, W, y = problem()
    model, (W, y) = ChannelEstimator(**prior), (torch.tensor(x, dtype=torch.complex64) for x in (W, y))
    found = model(W, y, NOISE).mean
    torch.testing.assert_close(model(1e3 * W, 1e-9 * y, 1e-18 * NOISE).mean * 1e12, found, rtol=0.02, atol=0.02)
    torch.testing.assert_close(model(W[1], y[1], NOISE).mean, found[1], rtol=0.01, atol=0.01)


@pytest.mark.parametrize("noise_var", [None, 0.0, NOISE])
def test_takes_an_operator_any_noise_and_a_frame_of_zeros(noise_var):
    prior, _, y = problem()
    y[0], pilots = 0, PartialFourier(N, [0, 2, 3, 5, 7])
    found = ChannelEstimator(**prior)(pilots, y, noise_var).mean
    assert not found[0].any()
    assert (pilots.dense().to(found.dtype) @ found.T - torch.tensor(y).T).abs().max() < 0.5


def test_the_gradient_to_the_pilots_matches_finite_differences():
    prior, W, y = problem(frames=1)
    model = ChannelEstimator(**prior, iterations=2, update=MacKayUpdate()).unfold()
    inputs = tuple(torch.tensor(x, requires_grad=True) for x in (W, y))
    assert torch.autograd.gradcheck(lambda W, y: model(W, y, NOISE).mean, inputs, fast_mode=True)


def test_runs_on_another_device():
    prior, W, y = problem()
    model = ChannelEstimator(**prior, fallback=np.eye(N), iterations=2, design=PilotDesign(M, N)).unfold().to("meta")
    assert on_meta(model, torch.tensor(W), torch.tensor(y), NOISE).mean.is_meta and model.design().is_meta


@pytest.mark.parametrize("is_complex", [False, True])
def test_comes_back_from_a_checkpoint_with_only_what_it_was_asked_to_learn(is_complex, tmp_path):
    prior, W, y = problem(is_complex)
    model = ChannelEstimator(**prior, learn=["dictionary"], iterations=2, noise_var=NOISE).unfold()
    assert [name for name in model.state_dict() if name.startswith("prior")] == ["prior.dictionary"]
    torch.nn.init.normal_(model.prior.dictionary)
    torch.testing.assert_close(load_model(save_model(model, tmp_path))(W, y).mean, model(W, y, NOISE).mean)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"variances": np.ones(3)}, r"variances must have shape \[12\]"),
        ({"variances": -np.ones(ATOMS)}, "variances must be real"),
        ({"covariance": np.full((N, N), np.nan)}, "covariance holds NaN"),
        ({"covariance": -np.eye(N)}, "covariance must be Hermitian"),
        ({"covariance": None, "learn": ["covariance"]}, "learn entry"),
        ({"dictionary": np.ones((N + 1, ATOMS)), "covariance": None}, "W has 8 columns"),
        ({"joint": True}, "joint"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    prior, W, y = problem()
    with pytest.raises(InputError, match=message):
        ChannelEstimator(**prior | changes)(W, y)


def low_rank_frames(frames, is_complex=True):
    rng = np.random.default_rng(1)
    root = gaussian(rng, N, 3, is_complex=is_complex)
    h, W = gaussian(rng, frames, 3, is_complex=is_complex) @ root.T, gaussian(rng, frames, M, N, is_complex=is_complex)
    y = np.einsum("bmn,bn->bm", W, h) + 0.3 * gaussian(rng, frames, M, is_complex=is_complex)
    return root @ root.conj().T, torch.tensor(W), torch.tensor(y)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_covariance_and_the_noise_are_found_without_the_channels(is_complex):
    covariance, W, y = low_rank_frames(1000, is_complex)
    found = fit_covariance(Examples(W, y, torch.full((len(y),), 0.09, dtype=torch.float64))).numpy()
    covariance = covariance / np.diag(covariance).real.mean()
    assert np.linalg.norm(found - covariance) < 0.25 * np.linalg.norm(covariance)
    assert fit_noise_var(W, y) == pytest.approx(0.09, rel=0.3)


def test_full_shrinkage_keeps_the_profile_over_delays_and_nothing_else():
    covariance = torch.tensor(low_rank_frames(1)[0])
    toeplitz, delays = shrunk(covariance, 1.0), torch.tensor(np.exp(1j * np.outer(np.arange(N), [0.3, 1.0, 2.5])))
    torch.testing.assert_close(toeplitz[1:, 1:], toeplitz[:-1, :-1])
    assert torch.linalg.eigvalsh(toeplitz).min() > 0 and toeplitz.trace() == pytest.approx(covariance.trace())
    # The lag sums are the periodogram's Fourier coefficients.
    lags = torch.arange(N)[:, None] - torch.arange(N)
    torch.testing.assert_close(
        ((delays.mH @ (toeplitz * N / (N - lags.abs()))) @ delays).diagonal(),
        (delays.mH @ covariance @ delays).diagonal(),
    )


def test_a_mixture_finds_two_subspaces_from_y_alone():
    rng = np.random.default_rng(2)
    h = gaussian(rng, 2, N)[rng.integers(2, size=600)] * gaussian(rng, 600, 1)
    W, h = torch.tensor(gaussian(rng, 600, 2, N)), torch.tensor(h)
    y, noise_var = (W @ h[..., None])[..., 0] + 0.03 * torch.tensor(gaussian(rng, 600, 2)), torch.full((600,), 9e-4)
    examples = Examples(W, y, noise_var.double())
    overall = fit_covariance(examples)
    mixture = Mixture.of_one(overall).split(torch.Generator().manual_seed(0))
    for _ in range(30):
        (mixture,) = mixture.refitted(examples.normalised(overall), overall, [0.01])
    errors = [(each(W, y, noise_var) - h).abs().square().mean() for each in (mixture, Mixture.of_one(overall))]
    assert errors[0] < errors[1] / 3


def test_designed_pilots_have_constant_modulus_and_gain_in_their_sector():
    responses = torch.tensor(np.exp(1j * np.pi * np.outer(np.arange(16), np.linspace(0, 0.3, 8))) / 4)
    W = designed_pilots(responses, torch.full((8,), 1 / 8), rows=4, noise_var=0.01)
    torch.testing.assert_close(W.abs(), torch.full((4, 16), 0.25, dtype=torch.float64))
    assert (W @ responses).abs().square().mean(0).min() > 2 / 16
