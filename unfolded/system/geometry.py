"""From positions to effective angles and back. RISs lie in y-z planes and face +x."""

import torch
from torch import Tensor


def travel_angles(source: Tensor, target: Tensor) -> Tensor:
    """(u, v) [..., 2]: the y and z parts of the unit vector along which a wave travels from `source` to `target`."""
    offset = target - source
    return offset[..., 1:] / offset.norm(dim=-1, keepdim=True)


def arrival_angles(positions: Tensor, ris_positions: Tensor) -> Tensor:
    """The angles [..., R, 2] at each RIS of users at `positions` [..., 3]."""
    return travel_angles(positions[..., None, :], ris_positions)


def direction_jacobian(offset: Tensor) -> Tensor:
    """d(u, v) / d(offset) [..., 2, 3], for a wave that travels along `offset` [..., 3]."""
    distance = offset.norm(dim=-1, keepdim=True)
    unit = offset / distance
    eye = torch.eye(3, dtype=offset.dtype, device=offset.device)
    return (eye[1:] - unit[..., 1:, None] * unit[..., None, :]) / distance[..., None]


def arrival_jacobian(positions: Tensor, ris_positions: Tensor) -> Tensor:
    """d(arrival_angles) / d(position) [..., 2 R, 3]."""
    return -direction_jacobian(ris_positions - positions[..., None, :]).flatten(-3, -2)


def arrival_direction(angles: Tensor) -> Tensor:
    """The unit vector [..., 3] of a wave that reaches an RIS from the front; invisible angles count as grazing."""
    depth = (1 - angles.square().sum(-1, keepdim=True)).clamp_min(1e-4).sqrt()
    return torch.cat([-depth, angles], -1)
