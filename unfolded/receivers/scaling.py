"""What both pipelines do to an observation on entry."""

import torch
from torch import Tensor

from unfolded.shortcuts import surely_all
from unfolded.system.frames import Observation
from unfolded.tensors import constant, finite_frames, per_frame

# The least noise power that a receiver assumes, relative to the signal's. It is above single precision's rounding, and
# holds in double precision too, so that both weight a noiseless frame alike.
NOISE_FLOOR = 1e-11


def finite_or_zero(observation: Observation, channel: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Which frames are finite [B], and y, the pilots, `channel` and the phases in y's type, with the others zeroed."""
    y = observation.y
    arrays = [constant(x, y).to(y.dtype) for x in (y, observation.pilots, channel, observation.ris_phases)]
    finite = finite_frames(arrays)
    return finite, arrays if surely_all(finite) else [torch.where(per_frame(finite, x), x, 0) for x in arrays]
