"""The sensing matrix D = V_2 B_U2 of `yU`, as an operator that is never stored."""

import math

import torch
from torch import Tensor

from unfolded.receivers.memory import ENTRY_BYTES, Sizes
from unfolded.receivers.multi_user.problem import Problem
from unfolded.solvers.linalg import eigen, matvec, pseudo_reciprocal, solve_min_norm
from unfolded.solvers.sparse.operators import Operator, UnitaryForm
from unfolded.support.errors import require
from unfolded.support.tensors import abs2, epsilon, rms
from unfolded.system.channels import back_project, despread, link_cascades, transmit
from unfolded.system.geometry.arrays import Shape

MAX_FACTORISED = 12_000


class ElementSensing(Operator):
    """V_2: from every link's field on its RIS [B, K R N] to y [B, T S D]."""

    def __init__(self, problem: Problem, symbols: Tensor) -> None:
        self.channel, self.phases, self.symbols = problem.channel, problem.phases, symbols
        frames, surfaces, _, elements = problem.channel.shape
        self.y_shape, self.x_shape = problem.y.shape[1:], (symbols.shape[1], surfaces, elements)
        super().__init__((frames, math.prod(self.y_shape), math.prod(self.x_shape)), symbols.dtype, symbols.device)

    def apply(self, x: Tensor) -> Tensor:
        cascade = link_cascades(self.channel, self.phases, x.unflatten(-1, self.x_shape)).sum(2)
        return transmit(self.symbols, cascade).flatten(1)

    def adjoint(self, y: Tensor) -> Tensor:
        per_user = despread(self.symbols, y.unflatten(-1, self.y_shape))
        return back_project(self.channel, self.phases, per_user[:, :, None]).flatten(1)

    def gram(self) -> Tensor:
        """(H^H H) times, entry by entry, the Gram matrix of the phases under each pair of users' slot weights."""
        channel, phases = (x.transpose(1, 2).flatten(2) for x in (self.channel, self.phases))
        weights = torch.einsum("bkts,bjts->bktj", self.symbols.conj(), self.symbols)
        weighted = (weights[..., None] * phases[:, None, :, None, :]).flatten(3)
        blocks = (phases.mH[:, None] @ weighted).unflatten(3, (weights.shape[-1], -1))
        return (blocks * (channel.mH @ channel)[:, None, :, None, :]).flatten(3).flatten(1, 2)

    def row_gram(self) -> Tensor:
        """V V^H, the smaller side when the block is short."""
        per_slot = (self.phases[:, :, :, None] * self.channel[:, :, None]).permute(0, 2, 3, 1, 4).flatten(3)
        slots = torch.einsum("btdn,buen->btdue", per_slot, per_slot.conj())
        words = torch.einsum("bkts,bkuv->btsuv", self.symbols, self.symbols.conj())
        return (words[:, :, :, None, :, :, None] * slots[:, :, None, :, :, None, :]).flatten(4).flatten(1, 3)

    @property
    def is_wide(self) -> bool:
        return self.shape[1] < self.shape[2]

    def smaller_gram(self) -> Tensor:
        side = min(self.shape[1:])
        require(
            side <= MAX_FACTORISED,
            f"The paper's receiver would factorise a {side} x {side} matrix per frame, and stops at {MAX_FACTORISED}. "
            "Use receiver=refined, smaller RISs or fewer slots.",
        )
        return self.row_gram() if self.is_wide else self.gram()

    def least_squares(self, y: Tensor) -> Tensor:
        """pinv(V) y. The grid is a tight frame, so this is also the field of the minimum-norm psi of Appendix C."""
        if self.is_wide:
            return self.adjoint(solve_min_norm(self.smaller_gram(), y))
        return solve_min_norm(self.smaller_gram(), self.adjoint(y))


class GridSensing(Operator):
    """D: from psi [B, K R G] to y. Rows that the projection on H removed count as zero rows at the end."""

    def __init__(self, problem: Problem, symbols: Tensor, grid: Shape) -> None:
        self.elements = ElementSensing(problem, symbols)
        self.ris, self.grid, self.points = problem.ris, grid, grid[0] * grid[1]
        frames, self.inside, _ = self.elements.shape
        users, surfaces, _ = self.elements.x_shape
        rows = problem.y.shape[1] * problem.y.shape[2] * problem.antennas
        super().__init__((frames, rows, users * surfaces * self.points), symbols.dtype, symbols.device)
        self.outside_energy = problem.outside_energy

    def padded(self, y: Tensor) -> Tensor:
        return torch.nn.functional.pad(y.flatten(1), (0, self.shape[1] - self.inside))

    def to_elements(self, x: Tensor) -> Tensor:
        return self.ris.synthesise(x.unflatten(-1, (*self.elements.x_shape[:2], -1)), self.grid).flatten(-3)

    def to_grid(self, field: Tensor) -> Tensor:
        return self.ris.analyse(field.unflatten(-1, self.elements.x_shape), self.grid).flatten(-3)

    def apply(self, x: Tensor) -> Tensor:
        return self.padded(self.elements.apply(self.to_elements(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.to_grid(self.elements.adjoint(y[:, : self.inside]))

    def gram(self) -> Tensor:
        """B^H V^H V B, by taking the elements' Gram matrix to the grid along one side and then the other."""
        return self.to_grid(self.to_grid(self.elements.gram().mT).mH).conj()

    def row_norm(self) -> Tensor:
        v = self.elements
        per_slot = (abs2(v.phases) * abs2(v.channel).sum(2)[:, :, None]).sum((1, 3))
        energy = self.points * (abs2(v.symbols).sum((1, 3)) * per_slot).sum(1)
        return (energy.detach() / self.shape[1]).clamp_min(epsilon(energy)).sqrt()

    def unitary_form(self, y: Tensor) -> UnitaryForm:
        """B B^H = G I, so D has the left singular vectors of V: one eigendecomposition of V's smaller side."""
        v, y = self.elements, y[:, : self.inside]
        values, vectors = eigen(v.smaller_gram())
        if v.is_wide:
            vectors = vectors * (values > 0)[:, None]
            rotated = matvec(vectors.mH, y)
            explained = matvec(vectors, rotated)
        else:
            inverse_root = pseudo_reciprocal(values.sqrt())
            rotated = matvec(vectors.mH, v.adjoint(y)) * inverse_root
            explained = v.apply(matvec(vectors, rotated * inverse_root))
            vectors = vectors * values.sqrt()[:, None]
        outside = abs2(y - explained).sum(1) + self.outside_energy
        return UnitaryForm(_Rotated(self, vectors), self.points * values, rotated, outside)


class _Rotated(Operator):
    """Lambda = `vectors`^H V B for a wide V, and `vectors`^H B for a tall one."""

    def __init__(self, sensing: GridSensing, vectors: Tensor) -> None:
        super().__init__((len(vectors), vectors.shape[-1], sensing.shape[2]), sensing.dtype, sensing.device)
        self.sensing, self.vectors = sensing, vectors

    def apply(self, x: Tensor) -> Tensor:
        field, v = self.sensing.to_elements(x), self.sensing.elements
        return matvec(self.vectors.mT, (v.apply(field) if v.is_wide else field).conj()).conj()

    def adjoint(self, y: Tensor) -> Tensor:
        back, v = matvec(self.vectors, y), self.sensing.elements
        return self.sensing.to_grid(v.adjoint(back) if v.is_wide else back)


class LinkSensing(Operator):
    """Each link's own columns of D [B, K, R, N, G], rotated, as if the other links were noise.

    K R factorisations of size N replace one of size K R N.
    """

    def __init__(self, problem: Problem, symbols: Tensor, grid: Shape) -> None:
        self.problem, self.symbols, self.grid = problem, symbols, grid
        values, self.vectors = eigen(link_grams(problem, symbols))
        self.roots = values.sqrt()
        super().__init__((*values.shape, grid[0] * grid[1]), symbols.dtype, symbols.device)

    def rotate(self, y: Tensor, links: Tensor) -> Tensor:
        """Each link's observation [B, K, R, N], with the other `links` [B, K, R, T, D] cancelled."""
        problem, sent = self.problem, self.symbols
        own = abs2(sent).sum(-1)[:, :, None, :, None] * links
        of_residual = despread(sent, y - transmit(sent, links.sum(2)))[:, :, None]
        matched = back_project(problem.channel, problem.phases, own + of_residual)
        return matvec(self.vectors.mH, matched) * pseudo_reciprocal(self.roots)

    def apply(self, x: Tensor) -> Tensor:
        return self.roots * matvec(self.vectors.mH, self.problem.ris.synthesise(x, self.grid))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.problem.ris.analyse(matvec(self.vectors, self.roots * y), self.grid)

    def row_norm(self) -> Tensor:
        return rms(self.roots, 1) * math.sqrt(self.shape[-1])

    def unitary_form(self, y: Tensor) -> UnitaryForm:
        return UnitaryForm(self, self.shape[-1] * self.roots**2, y, torch.zeros_like(self.roots[..., 0]))


def link_grams(problem: Problem, symbols: Tensor, antenna_weight: Tensor | None = None) -> Tensor:
    """The diagonal blocks [B, K, R, N, N] of V^H V, with any weights on the antennas [B, D]."""
    sent = abs2(symbols).flatten(2).unflatten(2, (problem.phases.shape[2], -1)).sum(-1)
    weighted = sent[:, :, None, :, None] * problem.phases[:, None]  # [B, K, R, T, N]
    channel = problem.narrowed(None if antenna_weight is None else antenna_weight.sqrt()).channel
    return (problem.phases.mH[:, None] @ weighted) * (channel.mH @ channel)[:, None]


def link_grams_need(sizes: Sizes) -> float:
    """The bytes that a stage holds for each frame, to form and use `link_grams`."""
    return ENTRY_BYTES * 4 * sizes.links * sizes.elements * max(sizes.elements, sizes.slots)
