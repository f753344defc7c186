import json

import numpy as np
import pytest
import torch

from tests.meta_device import on_meta
from unfolded import Amp, Fista, InputError, Kronecker, Omp, Operator, PartialFourier, SblEm, UampSbl, UnitaryForm, Vamp
from unfolded.solvers.component import from_plain
from unfolded.support.tensors import cast
from unfolded.support.values import encode

DOUBLE = torch.complex128
SOLVERS = [SblEm, UampSbl, Omp, Fista, Amp, Vamp]


def drawn(*shape, dtype=DOUBLE):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


class Blur(Operator):
    """A user's own: a real circular convolution, of which every second sample is kept."""

    def __init__(self, taps):
        super().__init__((len(taps) // 2, len(taps)), taps.dtype)
        self.spectrum = torch.fft.rfft(taps)

    def apply(self, x):
        return torch.fft.irfft(torch.fft.rfft(x) * self.spectrum)[..., ::2]

    def adjoint(self, y):
        spread = torch.stack([y, torch.zeros_like(y)], -1).flatten(-2)
        return torch.fft.irfft(torch.fft.rfft(spread) * self.spectrum.conj())


class Outside(Operator):
    """Its matrix is no attribute, so it cannot change its precision."""

    def __init__(self, matrix):
        super().__init__(matrix.shape, matrix.dtype)
        self.product = lambda x, transposed: x @ (matrix.conj() if transposed else matrix.mT)

    def apply(self, x):
        return self.product(x, False)

    def adjoint(self, y):
        return self.product(y, True)


def fourier(sizes, count):
    rows = np.random.default_rng(0).permutation(np.prod(sizes))[:count]
    matrix = np.ones((1, 1))
    for size in np.atleast_1d(sizes):
        matrix = np.kron(matrix, np.exp(-2j * np.pi * np.outer(range(size), range(size)) / size) / size**0.5)
    return PartialFourier(sizes, rows, DOUBLE), torch.tensor(matrix[rows])


def kronecker(left, right):
    matrix = torch.stack([torch.kron(each, right) for each in left]) if left.ndim == 3 else torch.kron(left, right)
    return Kronecker(left, right), matrix


TAPS = drawn(80, dtype=torch.float64)
CASES = {
    "Fourier": fourier(32, 20),
    "all of Fourier": fourier(16, 16),
    "Fourier over two axes": fourier((4, 6), 15),
    "Kronecker": kronecker(drawn(4, 6), drawn(5, 7)),
    "tall Kronecker": kronecker(drawn(6, 3), drawn(5, 4)),
    "tall by wide": kronecker(drawn(6, 3), drawn(3, 8)),
    "real Kronecker": kronecker(drawn(6, 4).real.clone(), drawn(3, 8).real.clone()),
    "batch of Kroneckers": kronecker(drawn(3, 4, 6), drawn(5, 7)),
    "own": (Blur(TAPS), TAPS[(torch.arange(0, 80, 2)[:, None] - torch.arange(80)) % 80]),
    "own, with a closure": (Outside(drawn(9, 14)), drawn(9, 14)),
}
cases = pytest.mark.parametrize("case", CASES)


@cases
def test_an_operator_is_its_matrix(case):
    operator, matrix = CASES[case]
    assert operator.check_adjoint() < 1e-12
    torch.testing.assert_close(operator.dense(), matrix)
    torch.testing.assert_close(operator.gram(), matrix.mH @ matrix)
    torch.testing.assert_close(operator.column_energy(), matrix.abs().square().sum(-2))


@cases
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("joint", [False, True])
def test_an_operator_gives_what_its_matrix_gives(case, solver, joint):
    operator, matrix = CASES[case]
    y, model = drawn(3, 3, matrix.shape[-2]), solver(5, 0, joint=joint)
    torch.testing.assert_close(model(operator, y).mean, model(matrix, y).mean)


@cases
def test_an_operator_follows_the_precision_or_keeps_its_own(case):
    operator, matrix = CASES[case]
    single, y = cast(operator, torch.complex64), drawn(matrix.shape[-2])
    assert (single.dtype.to_real() == torch.float32) != ("closure" in case) and operator.dtype == matrix.dtype
    torch.testing.assert_close(UampSbl(3)(single, y).mean, UampSbl(3)(matrix, y).mean, rtol=0, atol=1e-4)


@pytest.mark.parametrize("case", ["Fourier", "Kronecker", "own"])
def test_an_operator_is_stored_whole_and_follows_the_device(case):
    operator, matrix = CASES[case]
    again = from_plain(json.loads(json.dumps(encode(operator, "A"))))
    assert type(again) is type(operator) and torch.equal(again.dense(), operator.dense())
    assert on_meta(UampSbl(2), operator, matrix[:, 0]).mean.is_meta


def test_a_stored_operator_is_never_imported():
    stored = encode(CASES["own"][0], "A")
    stored["data"][:2] = "os", "system"
    with pytest.raises(InputError, match="Import it"):
        from_plain(stored)


@pytest.mark.parametrize("wrong", [lambda y: y.conj(), lambda y: 1.001 * y, lambda y: y.roll(1, -1), lambda y: y[0]])
def test_a_wrong_adjoint_is_caught(wrong):
    class Wrong(PartialFourier):
        def adjoint(self, y):
            return super().adjoint(wrong(y))

    assert PartialFourier(4096, range(0, 4096, 3)).check_adjoint() < 1e-5
    with pytest.raises(InputError, match="adjoint"):
        Wrong(4096, range(0, 4096, 3)).check_adjoint()


def test_a_solver_that_needs_a_large_dense_matrix_refuses_and_names_another():
    large = PartialFourier(2**16, range(2**14))
    tall = Kronecker(torch.ones(256, 128), torch.ones(256, 128))
    for solver, operator in [(SblEm, large), (SblEm, tall), (UampSbl, Blur(drawn(2**14).real))]:
        with pytest.raises(InputError, match=r"dense .* Use Fista"):
            solver()(operator, torch.ones(operator.shape[0]))


@pytest.mark.parametrize("solver", [Omp, Fista, Amp])
def test_the_solvers_that_it_names_need_only_apply_and_adjoint(solver):
    operator, x = Blur(drawn(512).real.clone()), torch.zeros(512, dtype=torch.float64)
    operator.max_dense, x[[3, 100, 417]] = 0, 1
    model = solver(damping=0.7) if solver is Amp else solver()
    assert (model(operator, operator.apply(x)).mean - x).norm() < 0.01


def test_an_own_unitary_form_spares_the_dense_matrix():
    class EverySecond(Operator):
        max_dense = 0

        def apply(self, x):
            return x[..., ::2]

        def adjoint(self, y):
            return torch.stack([y, torch.zeros_like(y)], -1).flatten(-2)

        def unitary_form(self, y):
            return UnitaryForm(self, torch.ones(8, dtype=self.dtype), y)

    y, model = drawn(2, 8), UampSbl(5, 0, normalize=False)
    torch.testing.assert_close(model(EverySecond((8, 16), torch.float64), y).mean, model(torch.eye(16)[::2], y).mean)


def test_the_columns_of_a_large_operator_are_estimated():
    operator, matrix = Blur(TAPS), CASES["own"][1]
    operator.max_dense = 0
    ratio = operator.column_energy() / matrix.square().sum(0)
    assert 0.05 < ratio.std() < 0.12 and abs(ratio.mean() - 1) < 0.03


def test_a_learned_kronecker_factor_gets_the_gradient_of_the_dense_matrix():
    left, right, y = drawn(4, 6).requires_grad_(), drawn(3, 5), drawn(12)
    losses = (UampSbl(4, 0)(A, y).mean.abs().sum() for A in (Kronecker(left, right), torch.kron(left, right)))
    torch.testing.assert_close(*(torch.autograd.grad(loss, left) for loss in losses))


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: PartialFourier(8, [1, 1]), "distinct"),
        (lambda: PartialFourier(8, [0.5]), "whole"),
        (lambda: PartialFourier(8, []), "rows"),
        (lambda: PartialFourier(8, [8]), "0 to 7"),
        (lambda: PartialFourier((2, 0), [0]), "n must"),
        (lambda: Kronecker(torch.ones(3), torch.ones(3, 3)), "left"),
        (lambda: Kronecker(torch.ones(2, 3, 3), torch.ones(4, 3, 3)), "batch axes"),
    ],
)
def test_bad_operators_are_named(make, named):
    with pytest.raises(InputError, match=named):
        make()
