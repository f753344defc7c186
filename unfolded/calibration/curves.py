"""The elements' response to the commanded phase, as a model with parameters: a Fourier series, or a user's module."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.support.errors import require
from unfolded.support.tensors import constant
from unfolded.system.waveform.response import angle_of, through_own

# Enough for any table of up to 4 bits, and for a varactor's curve to within -80 dB.
HARMONICS = 8
# Each parameter of a user's module costs a pass through it for every frame.
MAX_OWN_PARAMETERS = 256


class FourierCurve:
    """The commanded factor times 1 + sum of (a cos(n phase) + b sin(n phase)), for complex a and b.

    A curve's `values` [P] are complex, and zero at its nominal shape. Their real and imaginary parts each have a prior
    `spread` [P, 2], and belong to one of the `groups` [P, 2] that are fitted or left out together.
    """

    def __init__(self) -> None:
        self.spread = np.tile(0.5 / np.arange(1, HARMONICS + 1)[:, None] ** 2, (2, 2))
        self.groups = np.tile([0, 1], (2 * HARMONICS, 1))

    def applied(self, phases: Tensor, values: np.ndarray) -> Tensor:
        if not values.any():
            return phases
        turn = phases.sgn()
        cosines, sines = np.split(values, 2)
        # Horner's rule on each of the two sides of the spectrum needs no tensor larger than `phases`.
        forward = backward = torch.zeros_like(phases)
        for cosine, sine in zip(cosines[::-1], sines[::-1], strict=True):
            forward = (forward + complex(cosine - 1j * sine) / 2) * turn
            backward = (backward + complex(cosine + 1j * sine).conjugate() / 2) * turn
        return phases * (1 + forward + backward.conj())

    def slopes(self, phases: Tensor, values: np.ndarray) -> Tensor:
        """d applied / d values [P, ...]."""
        angles = torch.tensordot(constant(np.arange(1.0, HARMONICS + 1), phases), angle_of(phases), 0)
        return torch.cat([angles.cos(), angles.sin()]) * phases


class OwnCurve(FourierCurve):
    """A user's module. The `values` are real, and are added to the parameters that it came with."""

    def __init__(self, module: Any) -> None:
        require(isinstance(module, nn.Module), f"response must be a torch module, not {type(module).__name__}.")
        self.module = copy.deepcopy(module).cpu().eval()
        self._free = {name: x.detach() for name, x in self.module.named_parameters() if x.requires_grad}
        self.module.requires_grad_(False)
        parts = [_real(x).flatten().double() for x in self._free.values()]
        self.start = torch.cat([torch.zeros(0, dtype=torch.float64), *parts]).numpy()
        count = len(self.start)
        require(count <= MAX_OWN_PARAMETERS, f"response has {count} parameters. Freeze all but {MAX_OWN_PARAMETERS}.")
        self.spread = np.stack([np.maximum(np.abs(self.start), 1.0), np.zeros(count)], 1)
        self.groups = np.zeros((count, 2), int)

    def _named(self, flat: Tensor) -> dict[str, Tensor]:
        parts = flat.split([_real(x).numel() for x in self._free.values()])
        shaped = (part.view(_real(x).shape) for part, x in zip(parts, self._free.values(), strict=True))
        return {
            name: torch.complex(part[..., 0], part[..., 1]) if x.is_complex() else part
            for (name, x), part in zip(self._free.items(), shaped, strict=True)
        }

    def _applied(self, phases: Tensor, flat: Tensor) -> Tensor:
        fixed = {
            name: constant(x, phases) if x.is_floating_point() or x.is_complex() else x.to(phases.device)
            for name, x in (*self.module.named_parameters(), *self.module.named_buffers())
        }
        weights = fixed | self._named(flat)
        return through_own("response", lambda x: torch.func.functional_call(self.module, weights, (x,)), phases)

    def applied(self, phases: Tensor, values: np.ndarray) -> Tensor:
        return self._applied(phases, constant(self.start + values.real, phases))

    def slopes(self, phases: Tensor, values: np.ndarray) -> Tensor:
        if not len(values):
            return phases.new_zeros(0, *phases.shape)
        flat = constant(self.start + values.real, phases).clone()
        slopes = torch.func.jacfwd(lambda x: torch.view_as_real(self._applied(phases, x).resolve_conj()))(flat)
        return torch.complex(slopes[..., 0, :], slopes[..., 1, :]).movedim(-1, 0).nan_to_num(0.0)

    def fitted(self, values: np.ndarray) -> nn.Module:
        """A copy of the module with the parameters that were found."""
        module = copy.deepcopy(self.module)
        module.load_state_dict(self._named(torch.tensor(self.start + values.real)), strict=False)
        return module


def _real(x: Tensor) -> Tensor:
    return torch.view_as_real(x) if x.is_complex() else x
