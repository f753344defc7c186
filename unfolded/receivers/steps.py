"""The paper's decaying gradient step, for both stages."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfolded.solvers.component import Component
from unfolded.solvers.schedule import Schedule
from unfolded.support.errors import check_flag, check_number
from unfolded.support.shortcuts import surely_all
from unfolded.support.tensors import per_frame

HALVINGS = 8


class DecayingStep(Component):
    """epsilon_j = 1 / (c (1 + d j)) of `epsilon1`, on a gradient that is already divided by its curvature.

    Args:
        c, d: the paper's constants; j counts from 0.
        limit: the longest move of an angle, in beamwidths (2 / elements along its axis).
        line_search: halve the move until it lowers the cost, as the paper's Appendix A offers.
    """

    def __init__(self, c: float = 1.0, d: float = 0.05, limit: float = 0.25, line_search: bool = False) -> None:
        super().__init__()
        self.size = Schedule(1 / check_number("c", c, 0, strict=True))
        self.decay = check_number("d", d, 0)
        self.limit = Schedule(check_number("limit", limit, 0, strict=True))
        self.line_search = check_flag("line_search", line_search)

    def forward(self, direction: Tensor, beamwidth: Tensor, layer: int, cost: Callable[[Tensor], Tensor]) -> Tensor:
        """The move [B, ..., J] along `direction`. `cost` maps a move to a number per frame."""
        limit = self.limit(layer, direction) * beamwidth
        move = (self.size(layer, direction) / (1 + self.decay * layer) * direction).clamp(-limit, limit)
        return move * per_frame(backtrack(move, cost), move) if self.line_search else move


@torch.no_grad()
def backtrack(move: Tensor, cost: Callable[[Tensor], Tensor]) -> Tensor:
    """The largest of 1, 1/2, 1/4, ... by which `move` does not raise a frame's cost, or 0."""
    start = cost(0 * move)
    scale = torch.zeros_like(start)
    for halving in range(HALVINGS):
        scale = torch.where((scale == 0) & (cost(move / 2**halving) <= start), 0.5**halving, scale)
        if surely_all(scale > 0):
            break
    return scale
