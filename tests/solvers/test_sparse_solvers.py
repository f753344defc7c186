import dataclasses

import numpy as np
import pytest
import torch

from tests import dense
from tests.helpers import jiggle
from unfolded import Amp, Fista, InputError, Omp, SblEm, Status, UampSbl, Vamp, make_task

SOLVERS = pytest.mark.parametrize("solver", [SblEm, UampSbl, Omp, Fista, Amp, Vamp])


def problem(rows=30, columns=50, is_complex=True, snr_db=30, **options):
    batch = make_task("sparse", rows=rows, columns=columns, is_complex=is_complex, snr_db=snr_db, **options).frames(
        range(4), dtype=torch.complex128
    )
    return (*batch.inputs, batch.truth)


@pytest.mark.parametrize("rows", [20, 200])
def test_one_e_step_is_the_gaussian_posterior(rows):
    A, y, _ = problem(rows, 150)
    covariance = torch.linalg.inv(A.mH @ A / 0.1 + torch.eye(150))
    result = SblEm(1, normalize=False)(A, y, 0.1)
    torch.testing.assert_close(result.mean, y @ (covariance @ A.mH / 0.1).mT)
    torch.testing.assert_close(result.variance[0], covariance.diag().real)


def test_em_never_lowers_the_evidence():
    A, y, _ = problem()
    evidence = []
    for result in SblEm(30, 0, shape=0, rate=0).trace(A, y[0]):
        covariance = A / result.precision @ A.mH + result.noise_var * torch.eye(len(A), dtype=A.dtype)
        evidence.append(-float(covariance.logdet().real + (y[0].conj() @ torch.linalg.solve(covariance, y[0])).real))
    assert (np.diff(evidence) > 0).all()


def test_uamp_on_a_tall_matrix_is_algorithm_2():
    A, y, _ = problem(80, 40)
    ours = UampSbl(25, 0, shape=1e-3, rate=1e-3, normalize=False)(A, y[0]).mean
    np.testing.assert_allclose(ours, dense.algorithm_2(A.numpy(), y[0].numpy(), 25, tolerance=0), atol=1e-10)


@SOLVERS
@pytest.mark.parametrize("is_complex", [False, True])
def test_recovers_sparse_vectors_in_single_precision(solver, is_complex):
    A, y, truth = problem(60, 100, is_complex, snr_db=50)
    single = torch.complex64 if is_complex else torch.float32
    mean = solver()(A.to(single), y.to(single), truth.noise_var).mean
    assert mean.dtype == single and (mean - truth.x).norm() < 0.01 * truth.x.norm()


@SOLVERS
@pytest.mark.parametrize(("matrix_scale", "signal_scale"), [(1e-9, 1), (1, 1e-9), (1e9, 1e3)])
def test_normalised_solvers_ignore_units(solver, matrix_scale, signal_scale):
    A, y, _ = problem()
    scaled = solver(20, 0)((A * matrix_scale).cfloat(), (y * matrix_scale * signal_scale).cfloat()).mean
    torch.testing.assert_close(scaled / signal_scale, solver(20, 0)(A, y).mean.cfloat(), rtol=0, atol=2e-3)


@pytest.mark.parametrize("solver", [SblEm, UampSbl, Fista, Vamp])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize(("rows", "rank"), [(12, 3), (40, 3), (12, 0)])
def test_gradients_are_finite_on_rank_deficient_matrices(solver, dtype, rows, rank):
    generator = torch.Generator().manual_seed(0)
    A = torch.randn(rows, rank, dtype=dtype, generator=generator) @ torch.randn(
        rank, 20, dtype=dtype, generator=generator
    )
    A[:, 0] = 0
    y = (A[:, 3] + A[:, 7]).requires_grad_()
    model = solver(10).unfold(hidden=3)
    result = model(A, y, 1e-6) if solver is SblEm else model(A, y)
    (result.mean - 1).abs().square().sum().backward()
    assert result.status != Status.NON_FINITE
    assert all(p.grad is None or p.grad.isfinite().all() for p in (y, *model.parameters()))


@pytest.mark.parametrize("kind", ["wide", "tall", "orthogonal rows", "orthogonal columns", "rank 3", "real"])
@pytest.mark.parametrize(("options", "noise_var"), [({}, None), ({"normalize": False}, 0.1), ({"joint": True}, None)])
def test_uamp_gives_the_matrix_the_gradient_of_finite_differences(kind, options, noise_var):
    generator = torch.Generator().manual_seed(0)

    def drawn(*shape):
        return torch.randn(shape, dtype=torch.float64 if kind == "real" else torch.complex128, generator=generator)

    # Orthogonal and rank-deficient matrices repeat a singular value, where the SVD itself has no gradient.
    special = {
        "tall": drawn(2, 9, 6),
        "orthogonal rows": torch.linalg.qr(drawn(9, 6))[0].mT,
        "orthogonal columns": torch.linalg.qr(drawn(9, 6))[0],
        "rank 3": drawn(6, 3) @ drawn(3, 9),
    }
    A = special.get(kind, drawn(2, 6, 9)).requires_grad_()
    y, move, model = drawn(2, 2, A.shape[-2]), 1e-6 * drawn(*A.shape), jiggle(UampSbl(4, **options).unfold(hidden=3))

    def loss(matrix):
        return (model(matrix, y, noise_var).mean - 1).abs().square().sum()

    (gradient,) = torch.autograd.grad(value := loss(A), A)
    with torch.no_grad():
        torch.testing.assert_close(value, loss(A))
        measured = (loss(A + move) - loss(A - move)) / 2
    torch.testing.assert_close((gradient.conj() * move).real.sum(), measured, rtol=1e-5, atol=0)


def test_pruning_leaves_exact_zeros_and_the_support():
    A, y, truth = problem(60, 80, snr_db=50)
    mean = SblEm(60, prune=0.01)(A, y, truth.noise_var).mean
    assert (mean[truth.x == 0] == 0).double().mean() > 0.95 and (mean[truth.x.abs() > 0.3] != 0).all()


@SOLVERS
def test_status_tells_convergence_from_the_cap(solver):
    A, y, _ = problem()
    assert (solver(3, 1e-12)(A, y).status == Status.HIT_CAP).all()
    converged = solver(500, 1e-4)(A, y)
    assert (converged.status == Status.CONVERGED).all() and (converged.iterations < 500).all()


@SOLVERS
def test_real_matrix_with_complex_measurements(solver):
    A, y, _ = problem(is_complex=False)
    torch.testing.assert_close(solver(5)(A, 1j * y).mean, 1j * solver(5)(A, y + 0j).mean)
    if solver in (SblEm, UampSbl):
        torch.testing.assert_close(solver(5)(A, y + 0j).mean.real, solver(5)(A, y).mean)


@SOLVERS
def test_one_frame_needs_no_batch_axis_and_zero_gives_zero(solver):
    A, y, _ = problem()
    model = solver(30, 1e-4)
    torch.testing.assert_close(model(A, y[1]).mean, model(A, y.reshape(2, 2, -1)).mean[0, 1])
    for matrix, vector in ((A, 0 * y), (0 * A, y)):
        result = model(matrix, vector)
        assert (result.mean == 0).all() and (result.status <= Status.HIT_CAP).all()


@pytest.mark.parametrize("tolerance", [0, 1e-8])
@pytest.mark.parametrize("solver", [UampSbl, Fista, Amp, Vamp])
def test_a_result_that_fits_worse_than_zero_is_flagged(solver, tolerance):
    A, y, _ = problem()
    y = torch.cat([y, 0 * y[:1], torch.nan * y[:1]])
    result = solver(3, tolerance, step_size=30)(A, y)
    assert ((y - result.mean @ A.mT).norm(dim=1) > y.norm(dim=1))[:4].all()
    assert (result.status[:4] == Status.WORSE_THAN_ZERO).all()
    assert result.status[4] <= Status.HIT_CAP and result.status[5] == Status.NON_FINITE


@pytest.mark.parametrize(("solver", "field"), [(SblEm, "mean"), (Omp, "best_fit")])
@pytest.mark.parametrize("joint", [False, True])
def test_the_flag_reads_the_fit_and_not_the_solver(solver, field, joint):
    class Overshooting(solver):
        def step(self, state, layer):
            state = super().step(state, layer)
            return dataclasses.replace(state, **{field: -getattr(state, field)})

    A, y, _ = problem()
    assert (Overshooting(2, 0, joint=joint)(A, y).status == Status.WORSE_THAN_ZERO).all()
    assert (solver(2, 0, joint=joint)(A, y).status == Status.HIT_CAP).all()


@SOLVERS
@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((torch.ones(4, 6), torch.ones(5)), "y must"),
        ((torch.ones(4), torch.ones(4)), "A must"),
        ((torch.ones(2, 4, 6), torch.ones(3, 4)), "batch axes"),
        ((torch.ones(4, 6), torch.ones(4), -1.0), "noise_var"),
        ((torch.ones(4, 6).half(), torch.ones(4).half()), "precision"),
    ],
)
def test_bad_input_is_named(solver, arguments, named):
    with pytest.raises(InputError, match=named):
        solver()(*arguments)
