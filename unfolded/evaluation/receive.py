"""A receiver over all the frames of a capture."""

from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from unfolded.data.captures import Capture
from unfolded.solvers.loop import Solver
from unfolded.system.frames import MultiUserObservation
from unfolded.tensors import cast, take

_BOTH = ("bits", "reliable", "llr", "noise_var", "status", "frequency_offset", "misfit_db")
_MULTI_USER = ("positions", "position_covariance", "angles", "angle_covariance", "path_count", *_BOTH)
_FIXED_SITE = ("ris_bs_channel", "path_angles", "path_gains", *_BOTH)


@torch.no_grad()
def receive(
    model: Solver[Any], capture: Capture, dtype: torch.dtype, device: torch.device, size: int
) -> dict[str, Tensor]:
    """The arrays of estimates.npz, computed `size` frames at a time."""
    names = _MULTI_USER if isinstance(capture, MultiUserObservation) else _FIXED_SITE
    frames = len(capture.y)
    parts: dict[str, list[Tensor]] = {name: [] for name in names}
    with tqdm(total=frames, desc="receiving", unit="frame", mininterval=1) as progress:
        for start in range(0, frames, size):
            estimate = model(cast(take(capture, slice(start, start + size)), dtype, device))
            for name in names:
                parts[name].append(getattr(estimate, name).cpu())
            progress.update(len(estimate.status))
    return {name: torch.cat(pieces) for name, pieces in parts.items()}
