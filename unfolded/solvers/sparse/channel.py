"""Sparse Bayesian learning of a channel itself, under a prior that is given or learned."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.solvers.linalg import add_diagonal, cholesky, diagonal, matvec, whiten
from unfolded.solvers.loop import Outcome
from unfolded.solvers.schedule import Learnable
from unfolded.solvers.sparse.gaussian import frame_power, hermitian_power, lmmse, received_energy
from unfolded.solvers.sparse.operators import Matrix, Operator
from unfolded.solvers.sparse.problem import SparseProblem, checked_status, pose_sparse
from unfolded.solvers.sparse.sbl_em import SblEm, SblState
from unfolded.support.errors import check_choice, check_number, plain, require
from unfolded.support.tensors import abs2, as_tensor, constant, epsilon

PARTS = ("dictionary", "variances", "covariance")
# Where the noise variance is unknown, it starts at this share of y's power.
FIRST_NOISE = 0.01


@dataclass(frozen=True)
class ChannelEstimate:
    """What `ChannelEstimator` returns."""

    mean: Tensor  # posterior mean of h [..., N]
    status: Tensor  # [...], values of Status
    iterations: Tensor  # [...]


@dataclass(frozen=True, kw_only=True)
class ChannelProblem(SparseProblem):
    """Whitened against the noise and the fixed part F u of the channel. What is left is a sparse problem for x."""

    atoms: Tensor  # D, with columns that are scaled by their starting variances [N, n]
    root: Tensor | None  # F [N, N]
    white_root: Tensor | None  # W F, whitened [..., m, N]
    linear: Tensor | None  # the fallback's estimate, where it has a say [..., N]


class ChannelPrior(Learnable):
    """What is given of the prior. Unfolding adds offsets, which start at zero and have no unit."""

    def __init__(self, atoms: Tensor, covariance: Tensor | None, learn: Collection[str], has_fallback: bool) -> None:
        super().__init__()
        total = atoms @ atoms.mH + (0 if covariance is None else covariance)
        power = diagonal(total).mean()
        require(bool(power > 0), "dictionary, variances and covariance are all zero. Give a prior with some power.")
        self.given_atoms = atoms / power.sqrt()
        self.given_root = None if covariance is None else hermitian_power(covariance / power, 0.5)
        # Offsets are multiplied by it, so that they go where the channels are.
        self.spread = hermitian_power(total / power, 0.5)
        self.learn, self.has_fallback = learn, has_fallback
        for name in PARTS:
            self.register_parameter(name, None)
        self.register_buffer("trust", None)

    def release(self, layers: int, hidden: int) -> None:
        size, count = self.given_atoms.shape
        parts = 1 + self.given_atoms.is_complex()
        shapes = {"dictionary": (size, count, parts), "variances": (count,), "covariance": (size, size, parts)}
        for name in (name for name in self.learn if getattr(self, name) is None):
            setattr(self, name, nn.Parameter(torch.zeros(shapes[name], dtype=torch.float32, device="cpu")))
        if self.has_fallback and self.trust is None:
            self.trust: Tensor | None = torch.ones((), dtype=torch.float32, device="cpu")

    def forward(self, like: Tensor) -> tuple[Tensor, Tensor | None]:
        """The atoms D [N, n] at their starting variances, and the root F [N, N] of the fixed covariance."""

        def moved(given: Tensor, offset: Any) -> Tensor:
            given = constant(given, like)
            if offset is not None:
                offset = constant(offset, like)
                offset = torch.view_as_complex(offset) if given.is_complex() else offset[..., 0]
                given = given + constant(self.spread, like) @ offset / math.sqrt(offset.shape[1])
            return given.to(like.dtype)

        atoms = moved(self.given_atoms, self.dictionary)
        if isinstance(self.variances, Tensor):
            atoms = atoms * constant(self.variances, like).exp()
        return atoms, None if self.given_root is None else moved(self.given_root, self.covariance)


class ChannelEstimator(SblEm):
    """Estimates h from y = W h + w: `ChannelEstimator(D)(W, y, noise_var).mean` is the channel itself [..., N].

    The prior is h = D x + e. `SblEm` finds the variances of the sparse x in each frame, and e has a fixed covariance.
    Both are scaled to each frame's power, so the first layer is LMMSE. A task's `prior()` gives the arrays.

    Args:
        dictionary: D [N, n].
        variances: at which x starts [n]. By default they are equal.
        covariance: of e [N, N]. By default there is no e.
        learn: which of those three are learned once the model is unfolded. By default all that there are.
        fallback: a covariance [N, N]. After training, the result moves from its LMMSE estimate toward the network's
            only as far as the validation frames support. That share is `prior.trust`.
        noise_var: for calls that give none. Without either, it is estimated in each frame, and can be far too low.
        design: a `PilotDesign`, which chooses W.
        iterations, tolerance, update, constants: as for `SblEm`.
    """

    algorithm = "SBL channel estimator"
    large_arrays = (*PARTS, "fallback")

    def __init__(
        self,
        dictionary: Any,
        variances: Any = None,
        covariance: Any = None,
        learn: Collection[str] | None = None,
        fallback: Any = None,
        noise_var: float | None = None,
        design: nn.Module | None = None,
        iterations: int = 50,
        tolerance: float = 1e-6,
        update: nn.Module | None = None,
        **constants: Any,
    ) -> None:
        super().__init__(iterations, tolerance, update=update, **constants)
        require(self.normalize and not self.joint, "ChannelEstimator takes neither normalize nor joint. Leave it out.")
        atoms = _checked("dictionary", dictionary, None)
        size, count = atoms.shape
        if variances is not None:
            variances = _checked("variances", variances, [count])
            require(not variances.is_complex() and bool((variances >= 0).all()), "variances must be real, from 0 up.")
            atoms = atoms * variances.sqrt()
        covariance = None if covariance is None else _covariance("covariance", covariance, size)
        if covariance is not None and covariance.dtype != atoms.dtype:
            atoms, covariance = atoms.to(torch.complex128), covariance.to(torch.complex128)
        present = PARTS if covariance is not None else PARTS[:2]
        learn = list(present) if learn is None else plain(learn)
        require(isinstance(learn, list), f"learn must be a list of some of {', '.join(present)}, not {learn!r}.")
        learn = [check_choice("learn entry", name, present) for name in learn]
        self.prior = ChannelPrior(atoms, covariance, learn, has_fallback=fallback is not None)
        self.fallback = None if fallback is None else _covariance("fallback", fallback, size)
        self.noise_var = None if noise_var is None else check_number("noise_var", noise_var, 0)
        self.design = design

    def pose(self, A: Tensor | Operator, y: Tensor, noise_var: Tensor | float | None = None) -> ChannelProblem:
        size, y = len(self.prior.given_atoms), as_tensor("y", y)
        if self.prior.given_atoms.is_complex() and not y.is_complex():
            y = y + 0j
        posed = pose_sparse(A, y, self.noise_var if noise_var is None else noise_var, normalize=True)
        columns = posed.operator.shape[-1]
        require(columns == size, f"W has {columns} columns, but this estimator is for channels of {size} entries.")
        y, ones = posed.y, torch.ones_like(posed.y_unit)
        matrix = posed.operator.dense()  # W [..., m, N]
        noise = FIRST_NOISE * ones if posed.noise_var is None else posed.noise_var.clamp_min(epsilon(y))
        atoms, root = self.prior(y)

        seen = matrix @ (atoms if root is None else torch.cat([atoms, root], -1))  # W [D, F] [..., m, n + N]
        amplitude = frame_power(abs2(seen).sum((-2, -1)), y, noise).sqrt()
        seen = seen * amplitude[..., None, None]
        count = atoms.shape[1]
        if root is None:
            white, white_y = seen / noise.sqrt()[..., None, None], y / noise.sqrt()[..., None]
        else:
            factor = cholesky(add_diagonal(seen[..., count:] @ seen[..., count:].mH, noise[..., None]))
            white, white_y = whiten(factor, seen), whiten(factor, y[..., None])[..., 0]
        return ChannelProblem(
            operator=Matrix(white[..., :count]),
            y=white_y,
            noise_var=None if posed.noise_var is None else ones,
            x_unit=posed.x_unit * amplitude,
            y_unit=posed.y_unit,
            variance_floor=posed.variance_floor,
            noise_floor=posed.noise_floor,
            atoms=atoms,
            root=root,
            white_root=None if root is None else white[..., count:],
            linear=self._linear_estimate(matrix, y, noise, posed.x_unit),
        )

    def _linear_estimate(self, matrix: Tensor, y: Tensor, noise_var: Tensor, unit: Tensor) -> Tensor | None:
        if self.fallback is None or self.prior.trust is None:
            return None
        with torch.no_grad():
            covariance = constant(self.fallback, y).to(y.dtype)
            power = frame_power(received_energy(covariance, matrix), y, noise_var)
            return lmmse(covariance, matrix, y, noise_var / power) * unit[..., None]

    def result(self, outcome: Outcome[SblState]) -> ChannelEstimate:  # type: ignore[override]
        problem: Any = outcome.state.problem
        x = outcome.state.mean
        channel = matvec(problem.atoms, x)
        if problem.root is not None:
            residual = problem.y - problem.operator.apply(x)
            channel = channel + matvec(problem.root, matvec(problem.white_root.mH, residual))
        channel = channel * problem.x_unit[..., None]
        if problem.linear is not None:
            channel = problem.linear + constant(self.prior.trust, channel) * (channel - problem.linear)
        return ChannelEstimate(channel, checked_status(outcome), outcome.iterations)


def _checked(name: str, value: Any, shape: list[int] | None) -> Tensor:
    """In double precision on the CPU. Without a `shape`, any matrix will do."""
    array = as_tensor(name, value).detach().cpu()
    has_shape = array.ndim == 2 and array.numel() > 0 if shape is None else list(array.shape) == shape
    require(has_shape, f"{name} must have shape {shape or '[N, n]'}, not {list(array.shape)}.")
    require(bool(array.isfinite().all()), f"{name} holds NaN or Inf. Every entry must be finite.")
    return array.to(torch.complex128 if array.is_complex() else torch.float64)


def _covariance(name: str, value: Any, size: int) -> Tensor:
    matrix = _checked(name, value, [size, size])
    # Single precision leaves errors of about this size.
    slack = 1e-5 * size * matrix.abs().max()
    is_valid = (matrix - matrix.mH).abs().max() <= slack and torch.linalg.eigvalsh(matrix)[0] >= -slack
    require(bool(is_valid), f"{name} must be Hermitian and positive semi-definite, as E[h h^H] is.")
    return matrix
