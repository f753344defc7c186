"""A receiver over all the frames of a capture."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from unfolded.data.captures import Capture, RecordedTruth
from unfolded.evaluation.measure import for_evaluation
from unfolded.support.runtime import on_device
from unfolded.support.tensors import cast
from unfolded.tasks.base import Batch, Samples, Task
from unfolded.tasks.estimates import fields_of

_BOTH = ("bits", "reliable", "llr", "noise_var", "status", "frequency_offset", "misfit_db")
_NAMES = {
    "multi_user": (
        "positions",
        "position_covariance",
        "angles",
        "angle_covariance",
        "path_count",
        "reason",
        "delays",
        "uses_bs",
        "active",
        "uses_prior",
        "velocities",
        *_BOTH,
    ),
    "fixed_site": ("ris_bs_channel", "path_angles", "path_gains", "path_delays", *_BOTH),
}


@dataclass(frozen=True)
class Received:
    estimates: dict[str, Tensor]  # the arrays of estimates.npz
    scores: Samples
    references: dict[str, Samples]


@torch.no_grad()
def receive(
    model: Any,
    task: Task,
    pieces: Iterable[tuple[Capture, RecordedTruth]],
    frames: int,
    dtype: torch.dtype,
    device: torch.device,
    times: np.ndarray | None = None,
) -> Received:
    """For a capture of `frames` frames, of which only one piece is held at a time. A tracker gets their `times`."""
    model, received = on_device(model, device), Received({}, {}, {})
    with tqdm(total=frames, desc="receiving", unit="frame", mininterval=1) as progress:
        done = 0
        for capture, truth in pieces:
            stamps = () if times is None else (times[done : done + len(capture.y)],)
            with for_evaluation(model):
                estimate = model(cast(capture, dtype, device), *stamps)
            batch = Batch((capture,), truth).to(device)
            filled = [
                (received.estimates, fields_of(estimate, _NAMES[task.kind])),
                (received.scores, task.score(batch, estimate)),
                *((received.references.setdefault(label, {}), x) for label, x in task.references(batch).items()),
            ]
            for whole, parts in filled:
                for name, part in parts.items():
                    # Filled in place: pieces kept apart would pin freed memory all over the heap.
                    if name not in whole:
                        whole[name] = torch.zeros(frames, *part.shape[1:], dtype=part.dtype)
                    whole[name][done : done + len(part)] = part
            done += len(capture.y)
            progress.update(len(capture.y))
    return received
