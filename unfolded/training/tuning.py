"""The strongest rival that needs no unfolding: the classical solver with its constants tuned on the validation set."""

import copy
from typing import Any

import torch

from unfolded.evaluation.tasks.base import Batch
from unfolded.solvers.component import Description, build
from unfolded.tensors import cast
from unfolded.training.checkpoints import Weights
from unfolded.training.module import batch_loss, drop_bad_gradients, freeze
from unfolded.training.monitor import validate
from unfolded.training.stream import BatchStream

LEARNING_RATE = 0.08
CHECKS = 3


def tune_constants(model: Description, stream: BatchStream, batches: list[Batch], device: torch.device) -> Weights:
    """Descends on one value per constant, and keeps what does best on `batches`, the untuned values included."""
    tied: Any = build(model).unfold(tied=True).to(device)
    freeze(tied, stream.settings.frozen)
    optimizer, steps = torch.optim.Adam(tied.parameters()), stream.settings.tuning_steps
    candidates = [copy.deepcopy(tied)]
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / steps)
        optimizer.zero_grad()
        batch_loss(tied, cast(stream[step], stream.dtype, device), stream.settings, step).backward()
        drop_bad_gradients(tied)
        torch.nn.utils.clip_grad_norm_(tied.parameters(), stream.settings.gradient_clip)
        optimizer.step()
        if (step + 1) * CHECKS // steps > step * CHECKS // steps:
            candidates.append(copy.deepcopy(tied))
    best = min(candidates, key=lambda candidate: validate(candidate, stream.task, batches)["loss/validation"])
    return dict(best.cpu().state_dict())
