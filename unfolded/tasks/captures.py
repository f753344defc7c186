"""A capture with truth as a task: to be scored, or to train on."""

import hashlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor, nn

from unfolded.data.captures import Capture, RecordedTruth, read_capture
from unfolded.receivers.memory import Sizes, frames_within
from unfolded.support.errors import require
from unfolded.support.tensors import cast, raw_bytes, take
from unfolded.system.bounds import MultiUserBound, recorded_bound
from unfolded.system.draws import Draws
from unfolded.system.frames import MultiUserObservation
from unfolded.tasks.base import Batch, Samples, Task
from unfolded.tasks.fixed_site import site_samples
from unfolded.tasks.multi_user import bound_samples, for_senders, user_samples
from unfolded.tasks.shipped import rows_of, split_of

# What a scenario still says beside a capture, whose own arrays give the rest.
_STILL_READ = ("scenario", "codebook", "user_region", "sector")


@dataclass(frozen=True, kw_only=True)
class CaptureTask(Task):
    """`like` is the simulated task of the same kind."""

    snr_convention = "not known for a capture"

    like: Task
    capture: Capture = field(repr=False)
    truth: RecordedTruth = field(repr=False)
    data_digest: str  # of the whole capture's y, though `capture` may be only its start
    snr_db: float = math.nan

    def __post_init__(self) -> None:
        kind = "multi_user" if isinstance(self.capture, MultiUserObservation) else "fixed_site"
        require(
            self.like.kind == kind, f"input holds {kind} frames, which do not suit a {self.like.kind} task or model."
        )
        metrics = for_senders(self.like.metrics, self.truth.active is not None)
        vars(self).update(kind=kind, metrics=metrics, plotted=self.like.plotted)

    @classmethod
    def read(cls, path: Any, like: Any, options: Mapping[str, Any]) -> Self:
        for name in options:
            require(name in _STILL_READ, f"A capture's frames are fixed, so {name} has no effect. Leave it out.")
        like = like.replace(**options)
        capture, truth = read_capture(path, like.scenario)
        require(not truth.is_empty, "A task needs true_positions, true_bits or true_ris_bs_channel in input.")
        return cls(like=like, capture=capture, truth=truth, data_digest=count_and_digest([capture])[1])

    def frame_count(self, split: str) -> int:
        return len(split_of(len(self.capture.y), split))

    def _frames(self, draws: Draws, dtype: torch.dtype, device: torch.device | str) -> Batch:
        rows = rows_of(len(self.capture.y), draws.split_name, draws.indices)
        return Batch((take(self.capture, rows),), take(self.truth, rows))

    def score(self, batch: Batch, result: Any) -> Samples:
        seen, truth = cast((batch.inputs[0], batch.truth), torch.complex128)
        if self.kind == "fixed_site":
            return site_samples(seen, truth, result)[1]
        return user_samples(seen, truth, result, lambda: _bound(batch))[1]

    def references(self, batch: Batch) -> dict[str, Samples]:
        bound = _bound(batch)
        return {} if bound is None else bound_samples(bound, batch.inputs[0].anchors, batch.truth)

    def loss(self, result: Any, truth: Any) -> Tensor:
        return self.like.loss(result, truth)

    def batch_size(self, memory_gb: float = 1.0, models: Iterable[Any] = ()) -> int:
        return frames_within(memory_gb, Sizes.of(self.capture), models)

    def replace(self, **changes: Any) -> Self:
        require(not changes, f"A capture's frames are fixed, so {', '.join(changes)} cannot be varied.")
        return self

    def build_model(self, description: Mapping[str, Any]) -> nn.Module:
        return self.like.build_model(description)

    def describe(self) -> dict[str, Any]:
        """A checkpoint must open without the file, so it is evaluated on the simulated task."""
        return self.like.describe()

    def source(self) -> str:
        return f"capture with SHA-256 of y {self.data_digest}"


def _bound(batch: Batch) -> MultiUserBound | None:
    """It takes the positions, and the bits unless none were sent. A capture has no truth of delays or direct paths."""
    seen, truth = batch.inputs[0], batch.truth
    if truth.positions is None or not seen.anchors.is_plain or (truth.bits is None and seen.data_shares.any()):
        return None
    return batch.remember("bound", lambda: recorded_bound(seen, truth.positions, truth.bits, truth.active))


def count_and_digest(pieces: Iterable[Capture]) -> tuple[int, str]:
    """How many frames there are, and the SHA-256 of their y."""
    count, digest = 0, hashlib.sha256()
    for piece in pieces:
        count += len(piece.y)
        digest.update(raw_bytes(piece.y))
    return count, digest.hexdigest()
