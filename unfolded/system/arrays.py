"""Responses of half-wavelength arrays, with entries of modulus one."""

import math

import torch
from torch import Tensor

Shape = tuple[int, int]


def phasor(phase: Tensor) -> Tensor:
    return torch.complex(phase.cos(), phase.sin())


def line_slopes(size: int, like: Tensor, centred: bool = True) -> Tensor:
    """d(phase) / du of each element of a line [size], counted from its centre or from element 0."""
    index = torch.arange(size, dtype=like.dtype.to_real(), device=like.device)
    return math.pi * (index - (size - 1) / 2 if centred else index)


def plane_slopes(shape: Shape, like: Tensor) -> Tensor:
    """d(phase) / d(u, v) of each element of an RIS [2, N], counted from its centre."""
    along_y, along_z = torch.meshgrid(line_slopes(shape[0], like), line_slopes(shape[1], like), indexing="ij")
    return torch.stack([along_y.flatten(), along_z.flatten()])


def line_response(u: Tensor, size: int, centred: bool = False) -> Tensor:
    """sqrt(M) a_M(u): [...] to [..., M]. Referring phases to the centre decouples an angle from its gain."""
    return phasor(u[..., None] * line_slopes(size, u, centred))


def plane_response(angles: Tensor, shape: Shape, centred: bool = False) -> Tensor:
    """sqrt(N) b_N(u, v): [..., 2] to [..., N], with element n = n_y N_z + n_z."""
    along_y, along_z = (line_response(angles[..., axis], shape[axis], centred) for axis in (0, 1))
    return (along_y[..., :, None] * along_z[..., None, :]).flatten(-2)


def wrap(angles: Tensor) -> Tensor:
    """The equivalent angles in [-1, 1]: a half-wavelength array cannot tell u from u + 2."""
    return angles - 2 * (angles / 2).round()


def grid_angles(grid: Shape, like: Tensor) -> Tensor:
    """The angles [G, 2] of a grid that covers [-1, 1) evenly, in the order of an FFT's bins."""
    axes = [2 * torch.fft.fftfreq(size, dtype=like.dtype.to_real(), device=like.device) for size in grid]
    return torch.cartesian_prod(*axes)


def analyse(values: Tensor, shape: Shape, grid: Shape) -> Tensor:
    """b(u, v)^H values at every point of `grid_angles`, with phases from element 0: [..., N] to [..., G]."""
    return torch.fft.fft2(values.unflatten(-1, shape), s=grid).flatten(-2)


def synthesise(coefficients: Tensor, shape: Shape, grid: Shape) -> Tensor:
    """The adjoint of `analyse`: [..., G] to [..., N]."""
    return torch.fft.ifft2(coefficients.unflatten(-1, grid), norm="forward")[..., : shape[0], : shape[1]].flatten(-2)


def oversampled(shape: Shape, factor: float) -> Shape:
    return math.ceil(shape[0] * factor - 1e-9), math.ceil(shape[1] * factor - 1e-9)
