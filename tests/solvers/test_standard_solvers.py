"""OMP, FISTA, AMP and VAMP against what does not depend on them."""

import itertools

import numpy as np
import pytest
import torch

from tests.helpers import jiggle
from tests.solvers.test_sparse_solvers import problem
from unfolded import Amp, Fista, InputError, Omp, SblEm, Status, UampSbl, Vamp, load_model, save_model
from unfolded.solvers.sparse.denoisers import BernoulliGaussian, minimax_threshold, soft_threshold
from unfolded.solvers.sparse.operators import Matrix
from unfolded.solvers.sparse.weights import analytic_weights

FIELDS = pytest.mark.parametrize("is_complex", [False, True])
SNAPSHOTS = pytest.mark.parametrize("snapshots", [0, 3])


def nmse_db(estimate, x):
    return 10 * ((estimate - x).flatten(1).norm(dim=1) / x.flatten(1).norm(dim=1)).square().mean().log10().item()


@FIELDS
@SNAPSHOTS
def test_omp_is_greedy_least_squares(is_complex, snapshots):
    A, y, _ = problem(is_complex=is_complex, snapshots=snapshots, matrix="correlated")
    A = A * torch.logspace(-1, 1, A.shape[1])
    ours = Omp(12, 0, joint=snapshots > 0)(A, y).mean
    for frame, found in zip(y.numpy(), ours.numpy(), strict=True):
        support, matrix = [], A.numpy()
        residual = columns = np.atleast_2d(frame).T
        for _ in range(12):
            support.append(np.argmax(np.linalg.norm(matrix.conj().T @ residual, axis=1) / np.linalg.norm(A, axis=0)))
            values = np.linalg.lstsq(matrix[:, support], columns)[0]
            residual = columns - matrix[:, support] @ values
        np.testing.assert_allclose(np.atleast_2d(found)[:, support], values.T, atol=1e-9)
        assert np.count_nonzero(found) == values.size


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_omp_with_more_iterations_than_independent_atoms_is_least_squares(dtype):
    A, y, _ = problem(12, 5)
    A = torch.cat([A, A[:, :2], 0 * A[:, :1]], 1)
    fit = Omp(20, 0)(A.to(dtype), y.to(dtype)).mean.to(A.dtype) @ A.mT
    torch.testing.assert_close(fit, y @ (A @ A.pinverse()).mT, rtol=0, atol=1e-5)


@FIELDS
@SNAPSHOTS
@pytest.mark.parametrize("is_told", [False, True])
def test_omp_stops_by_itself_near_the_true_support(is_complex, snapshots, is_told):
    A, y, truth = problem(60, 100, is_complex, snr_db=60, snapshots=snapshots)
    result = Omp(joint=snapshots > 0)(A, y, truth.noise_var if is_told else None)
    assert ((result.mean != 0) != (truth.x != 0)).double().mean() < 0.01 and (result.status == Status.CONVERGED).all()


@FIELDS
@SNAPSHOTS
@pytest.mark.parametrize("momentum", [False, True])
def test_fista_meets_the_conditions_of_the_lassos_optimum(is_complex, snapshots, momentum):
    A, y, _ = problem(is_complex=is_complex, snapshots=snapshots)
    A, y, weight = 3 * A, 5 * y, 4.0
    x = Fista(2000, 1e-16, weight, momentum, joint=snapshots > 0)(A, y).mean
    x, gradient = (each.reshape(4, -1, 50).mT for each in (x, (y - x @ A.mT) @ A.conj()))
    size = x.norm(dim=-1, keepdim=True)
    is_zero = size[..., 0] == 0
    assert 0.5 < is_zero.double().mean() < 1 and gradient[is_zero].norm(dim=-1).max() <= weight
    torch.testing.assert_close(gradient[~is_zero], (weight * x / size)[~is_zero], rtol=0, atol=1e-4)


@SNAPSHOTS
def test_fista_stops_neither_at_zero_while_its_weight_falls_nor_at_a_turning_point(snapshots):
    A, x = problem(is_complex=False)[0].clone(), torch.zeros(*[snapshots] * bool(snapshots), 50, dtype=torch.float64)
    A[:, 0], A[0], A[0, 0], x[..., 0] = 0, 0, 0.05, 1
    assert (Fista(3000, joint=snapshots > 0)(A, x @ A.T, 1e-12).mean - x).norm() < 0.01 * x.norm()


def test_fistas_own_weight_ends_where_amp_does():
    A, y, _ = problem(100, 200, is_complex=False)
    A = A / A.norm(dim=0)
    torch.testing.assert_close(Fista(tolerance=1e-14)(A, y).mean, Amp(tolerance=1e-14)(A, y).mean, rtol=0, atol=1e-3)


@pytest.mark.parametrize("rows", [8, 20])
def test_the_analytic_weights_have_the_least_coherence(rows):
    A = problem(rows, 14)[0]
    W = analytic_weights(Matrix(A)).dense()
    torch.testing.assert_close((W.mH @ A).diag(), (A.mH @ A).diag())
    # At the optimum, the gradient in each column is parallel to that of its constraint.
    cosines = ((A @ A.mH @ W).conj() * A).sum(0).abs() / (A @ A.mH @ W).norm(dim=0) / A.norm(dim=0)
    torch.testing.assert_close(cosines, torch.ones_like(cosines))


@FIELDS
@SNAPSHOTS
@pytest.mark.parametrize("is_soft", [False, True])
def test_a_denoisers_slope_is_its_derivative(is_complex, snapshots, is_soft):
    A, y, truth = problem(is_complex=is_complex, snapshots=snapshots)
    posed = Amp(joint=snapshots > 0).pose(A, y)
    prior, level = BernoulliGaussian.guessed(posed), torch.tensor(0.1, dtype=torch.float64)
    pseudo = truth.x + y @ A.conj()

    def denoised(r):
        return soft_threshold(posed, r, 4 * level) if is_soft else prior.denoise(posed, r, level)[0]

    moves = torch.eye(snapshots, dtype=A.dtype)[..., None] if snapshots else torch.ones(1, dtype=A.dtype)
    slopes = []
    for move in torch.cat([moves, 1j * moves]) if is_complex else moves:
        change = (denoised(pseudo + 1e-7 * move).mean - denoised(pseudo - 1e-7 * move).mean) / 2e-7
        slopes.append(posed.shared((change * move.conj()).real) * posed.snapshots)
    torch.testing.assert_close(denoised(pseudo).slope, torch.stack(slopes).mean(0), rtol=0, atol=1e-6)


def test_vamp_behind_a_unitary_matrix_gives_the_posterior_by_enumeration():
    A, y, _ = problem(8, 8, is_complex=False, snr_db=10, density=0.3)
    A, y, noise = torch.linalg.qr(A)[0], y[0] / y[0].square().mean().sqrt(), 0.1
    weights, means = [], []
    for support in map(torch.tensor, itertools.product([0.0, 1.0], repeat=8)):
        variances = 5 * support.double()  # the first prior has a density of 0.2 and unit power
        covariance = A * variances @ A.T + noise * torch.eye(8)
        likelihood = torch.distributions.MultivariateNormal(0 * y, covariance).log_prob(y).exp()
        weights.append(likelihood * 0.25 ** support.sum())
        means.append(variances * (A.T @ torch.linalg.solve(covariance, y)))
    expected = torch.stack(weights) @ torch.stack(means) / sum(weights)
    torch.testing.assert_close(Vamp(1)(A, y, noise).mean, expected, rtol=1e-6, atol=1e-7)


def _scalar_channel():
    """Of x, Bernoulli(0.1)-Gaussian, and of standard noise."""
    rng = np.random.default_rng(0)
    return rng.standard_normal(200_000) * (np.arange(200_000) < 20_000), rng.standard_normal(200_000)


def _least_error(x, noise, variance):
    r = x + variance**0.5 * noise
    odds = np.exp(-(r**2) / 2 / variance / (1 + variance)) * 9 * (1 + 1 / variance) ** 0.5
    return np.mean((r / (1 + variance) / (1 + odds) - x) ** 2)


def test_amp_follows_its_state_evolution():
    A, y, truth = problem(1000, 2000, is_complex=False, snr_db=30)
    x = np.tile(truth.x.numpy(), 25)
    noise, error = np.random.default_rng(0).standard_normal(x.shape), np.mean(x**2, 1, keepdims=True)
    assert minimax_threshold(Amp().pose(A, y)) == pytest.approx(1.1402, abs=1e-4)
    for result in Amp(25, 0).trace(A, y):
        deviation = (float(truth.noise_var[0]) + 2 * error) ** 0.5
        r = x + deviation * noise
        error = np.mean((r - r.clip(-1.1402 * deviation, 1.1402 * deviation) - x) ** 2, 1, keepdims=True)
        expected = np.mean(error[:, 0] / np.mean(x**2, 1))
        assert nmse_db(result.mean, truth.x) == pytest.approx(10 * np.log10(expected), abs=1)


@pytest.mark.parametrize(("matrix", "model"), [("gaussian", Amp(denoiser="bayes")), ("ill_conditioned", Vamp())])
def test_the_bayesian_message_passers_end_where_state_evolution_does(matrix, model):
    A, y, truth = problem(600, 1200, is_complex=False, snr_db=30, matrix=matrix, condition=30)
    energies = np.pad(torch.linalg.svdvals(A).square().numpy(), (0, 600))
    (x, noise), message_var = _scalar_channel(), 0.1
    for _ in range(20):
        linear_error = np.mean(1 / (energies / float(truth.noise_var[0]) + 1 / message_var))
        pseudo_var = 1 / (1 / linear_error - 1 / message_var)
        error = _least_error(x, noise, pseudo_var)
        message_var = 1 / (1 / error - 1 / pseudo_var)
    result = model(A, y)
    assert nmse_db(result.mean, truth.x) == pytest.approx(10 * np.log10(error / 0.1), abs=0.8)
    if isinstance(model, Vamp):
        assert (result.noise_var / truth.noise_var).mean() == pytest.approx(1, abs=0.1)
        assert result.variance.mean() == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize("solver", [Omp, Vamp])
def test_few_rows_and_many_snapshots_do_not_make_it_diverge(solver):
    A, y, truth = problem(20, 100, snapshots=16, snr_db=10, density=0.06)
    assert nmse_db(solver(joint=True)(A, y).mean, truth.x) < -8


def test_vamp_finds_the_damping_that_a_fine_grid_needs():
    phases = torch.rand(24, 64, generator=torch.Generator().manual_seed(0))
    atoms = torch.exp(1j * torch.pi * torch.arange(64)[:, None] * torch.arange(-128, 128) / 128).cdouble()
    A, y, truth = problem(
        matrix=torch.exp(2j * torch.pi * phases.double()) @ atoms, rows=24, columns=256, density=0.012
    )
    assert nmse_db(Vamp()(A, y).mean @ atoms.T, truth.x @ atoms.T) < -15


@FIELDS
@pytest.mark.parametrize("solver", [Fista, Amp])
def test_a_learned_matrix_is_saved_and_belongs_to_its_shape(solver, is_complex, tmp_path):
    A, y, _ = problem(is_complex=is_complex)
    model = jiggle(solver(4, learned=A).unfold())
    assert model.learned.offset.numel() == A.numel() * (1 + is_complex)
    loaded = load_model(save_model(model, tmp_path))
    assert torch.equal(loaded(A, y).mean, model(A, y).mean)
    with pytest.raises(InputError, match="30 x 50"):
        loaded(A[:, 1:], y)


def test_each_solver_has_the_fields_name():
    A = torch.ones(3, 4)
    models = {
        "SBL-EM": SblEm(),
        "UAMP-SBL": UampSbl().unfold(),
        "OMP": Omp(),
        "FISTA": Fista(),
        "ISTA": Fista(momentum=False),
        "ALISTA": Fista(momentum=False, analytic=True),
        "LISTA": Fista(momentum=False, learned=A),
        "AMP": Amp(),
        "BG-AMP": Amp(denoiser="bayes"),
        "LAMP": Amp(learned=A),
        "VAMP": Vamp(),
        "LVAMP": Vamp().unfold(),
    }
    assert [model.algorithm for model in models.values()] == list(models)


@pytest.mark.slow
def test_the_published_yardstick(peer):
    """Borgerding's README: all three end at -36.7 dB, and pass -35 dB after 25, 202 and 3420 iterations."""
    data = peer("alista_benchmark")
    A, x = torch.tensor(data["A"]).float(), torch.tensor(data["x"][:64]).float()
    noise = torch.randn(len(x), len(A), generator=torch.Generator().manual_seed(0))
    y = x @ A.T + noise * 0.01 * (x @ A.T).square().mean().sqrt()
    weight = float(((y - Amp()(A, y).mean @ A.T) @ A).abs().amax(1).median())  # the LASSO that AMP solves
    for model, published in ((Amp(60, 0), 25), (Fista(400, 0, weight), 202), (Fista(4500, 0, weight, False), 3420)):
        outcomes = model.iterate(model.init(model.pose(A, y)))
        depths = (round(0.8 * published), round(1.2 * published), model.iterations)
        early, late, last = (nmse_db(model.result(o).mean, x) for n, o in enumerate(outcomes, 1) if n in depths)
        assert early > -35 > late and last == pytest.approx(-36.7, abs=0.5)
