"""The sparse solvers through large operators, and against scikit-learn and PyLops."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.timing import Timing, report, report_ratio, timed
from unfolded import Fista, Kronecker, Omp, PartialFourier, UampSbl, make_task

FRAMES, ATOMS, WEIGHT = 256, 60, 0.0032
OPERATORS = {"PartialFourier": torch.complex64, "Kronecker": torch.complex64, "real Kronecker": torch.float32}


def nmse_db(estimate: Tensor, x: Tensor) -> float:
    return float(10 * ((estimate - x).norm(dim=-1) / x.norm(dim=-1)).square().mean().log10())


def _timed(solve: Callable[..., Any], A: Any, y: Tensor, repeats: int, units: int) -> tuple[Timing, Any]:
    results: list[Any] = []
    return timed(lambda: results.append(solve(A, y)), repeats, units, warm_up=False), results[-1]


def growth(kind: str) -> None:
    """`UampSbl()` on one frame: m = n / 4, a density of 2%, 30 dB, and the noise level unknown."""
    torch.manual_seed(0)
    timings = []
    for sides in ((256, 256), (800, 820)):
        n = math.prod(sides)
        if "Kronecker" in kind:
            A = Kronecker(*(torch.randn(side // 2, side, dtype=OPERATORS[kind]) for side in sides))
        else:
            A = PartialFourier(n, torch.randperm(n)[: n // 4])
        x = torch.randn(n, dtype=A.dtype) * (torch.rand(n) < 0.02)
        y = A.apply(x)
        y += torch.randn_like(y) * y.std() * 10**-1.5
        timing, result = _timed(UampSbl(), A, y, 3, 1)
        timings.append(timing)
        report(f"{kind}, n = {n}", timings[-1], f"{nmse_db(result.mean, x):.1f} dB in {result.iterations} iterations")
    report_ratio("time at ten times the size", timings[1], timings[0], "at most 15")


def _compared(solvers: dict[str, Callable[[Tensor, Tensor], object]], remark: Callable[..., str]) -> None:
    """The first is ours. Each gets one batch that shares a matrix, in single precision."""
    batch = make_task("sparse", frames_per_matrix=FRAMES).frames(FRAMES)
    (A, y), timings = batch.inputs, dict[str, Timing]()
    for label, solve in solvers.items():
        solve(A, y[:2])
        timings[label], found = _timed(solve, A, y, 2, FRAMES)
        found = torch.as_tensor(np.asarray(found)).float()
        report(label, timings[label], f"NMSE {nmse_db(found, batch.truth.x):.2f} dB{remark(A, y, found)}")
    ours, *others = timings
    for label in others:
        report_ratio(f"{ours}, times {label}", timings[label], timings[ours], "must reach 1")


def omp() -> None:
    """60 atoms of real 250 x 500 problems at 40 dB, per problem in a batch of 256."""
    import pylops
    from sklearn.linear_model import orthogonal_mp

    def of_scikit_learn(A: Tensor, y: Tensor) -> np.ndarray:
        norms = A.norm(dim=0).numpy()
        return orthogonal_mp(A.numpy() / norms, y.numpy().T, n_nonzero_coefs=ATOMS, precompute=True).T / norms

    def of_pylops(A: Tensor, y: Tensor) -> list[np.ndarray]:
        norms = A.norm(dim=0).numpy()
        operator = pylops.MatrixMult(A.numpy() / norms, dtype="float32")
        solve = pylops.optimization.sparsity.omp
        return [solve(operator, each, niter_outer=ATOMS, sigma=0)[0] / norms for each in y.numpy()]

    solvers = {"Omp": lambda A, y: Omp(ATOMS, 0)(A, y).mean, "scikit-learn": of_scikit_learn, "PyLops": of_pylops}
    _compared(solvers, lambda *_: "")


def lasso() -> None:
    """The LASSO of real 250 x 500 problems at 40 dB, per problem in a batch of 256."""
    import pylops
    from sklearn.linear_model import Lasso

    def of_scikit_learn(A: Tensor, y: Tensor) -> np.ndarray:
        return Lasso(WEIGHT / len(A), fit_intercept=False, tol=1e-4, max_iter=5000).fit(A.numpy(), y.numpy().T).coef_

    def of_pylops(A: Tensor, y: Tensor) -> np.ndarray:
        operator, step = pylops.MatrixMult(A.numpy(), dtype="float32"), float(torch.linalg.matrix_norm(A, 2) ** -2)
        solve = pylops.optimization.sparsity.fista
        return solve(operator, y.numpy().T, niter=400, eps=2 * WEIGHT, alpha=step, tol=0)[0].T

    def objective(A: Tensor, y: Tensor, x: Tensor) -> str:
        return f", objective {((y - x @ A.T).square().sum(1) / 2 + WEIGHT * x.abs().sum(1)).double().mean():.7f}"

    solvers = {"Fista": lambda A, y: Fista(400, 0, WEIGHT)(A, y).mean, "scikit-learn": of_scikit_learn}
    _compared(solvers | {"PyLops": of_pylops}, objective)
