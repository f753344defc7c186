"""A capture with truth as a task: to be scored, or to fine-tune on."""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import torch

from unfolded.data.captures import Capture, RecordedTruth
from unfolded.errors import require
from unfolded.evaluation.tasks.base import Batch, Samples, Task
from unfolded.evaluation.tasks.receivers import misfit_samples, position_samples
from unfolded.evaluation.tasks.solvers import bit_samples, nmse
from unfolded.receivers.memory import Sizes, frames_within
from unfolded.solvers.loop import Solver
from unfolded.tensors import cast, take

VALIDATION_SHARE = 0.2


@dataclass(frozen=True, kw_only=True)
class RecordedTask(Task):
    """The last fifth of the frames validates and the rest train. `like` is the simulated task of the same kind."""

    snr_convention = "not known for a capture"

    like: Task
    capture: Capture
    truth: RecordedTruth
    snr_db: float = math.nan
    digest: str | None = None  # of the whole capture's y, where `capture` is only its start

    def __post_init__(self) -> None:
        for name in ("kind", "metrics", "plotted"):
            object.__setattr__(self, name, getattr(self.like, name))

    def frames(
        self,
        indices: Iterable[int],
        seed: int = 0,
        split: str = "test",
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str = "cpu",
    ) -> Batch:
        everything = range(len(self.capture.y))
        held_out = math.ceil(VALIDATION_SHARE * len(everything))
        pool = {"train": everything[:-held_out], "validation": everything[-held_out:], "test": everything}[split]
        require(len(pool) > 0, "Training needs a capture of at least two frames, so that one can validate.")
        rows = [pool[index % len(pool)] for index in indices]
        return cast(Batch((take(self.capture, rows),), take(self.truth, rows)), dtype, device)

    def score(self, batch: Batch, result: Any) -> Samples:
        truth = batch.truth
        samples = {"reliable": result.reliable, **misfit_samples(result)}
        if truth.bits is not None:
            samples |= bit_samples(result.bits, truth.bits)
        if truth.positions is not None:
            samples |= position_samples(result, truth.positions)
        if truth.ris_bs_channel is not None:
            samples["nmse"] = nmse(result.ris_bs_channel, truth.ris_bs_channel)
        return samples

    def batch_size(self, memory_gb: float = 1.0, models: Iterable[Solver[Any]] = ()) -> int:
        seen = self.capture
        _, surfaces, slots, elements = seen.ris_phases.shape
        senders = seen.pilots.shape[1::2] if seen.pilots.ndim == 4 else ()
        return frames_within(memory_gb, Sizes(slots, surfaces, elements, seen.y.shape[-1], *senders), models)

    def replace(self, **changes: Any) -> Self:
        require(not changes, f"A capture's frames are fixed, so {', '.join(changes)} cannot be varied.")
        return self

    def describe(self) -> dict[str, Any]:
        """A checkpoint must open without the file, so it is evaluated on the simulated task."""
        return self.like.describe()

    def source(self) -> str:
        return f"capture with SHA-256 of y {self.digest or count_and_digest([self.capture])[1]}"


def count_and_digest(pieces: Iterable[Capture]) -> tuple[int, str]:
    """How many frames there are, and the SHA-256 of their y."""
    count, digest = 0, hashlib.sha256()
    for piece in pieces:
        count += len(piece.y)
        digest.update(piece.y.numpy().tobytes())
    return count, digest.hexdigest()
