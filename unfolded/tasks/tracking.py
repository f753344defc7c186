"""Users who walk. One trial is a whole walk, since its frames are not independent."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from unfolded.receivers.tracker import Recordings
from unfolded.support.errors import check_integer, check_number, require
from unfolded.support.tensors import cast, joined, map_tensors, take
from unfolded.system.draws import Draws
from unfolded.system.frames import MultiUserObservation
from unfolded.system.motion import ACCELERATION, SPEED, simulate_walk, tracking_bound
from unfolded.tasks.base import Batch, Samples
from unfolded.tasks.metrics import BOUND, Metric
from unfolded.tasks.multi_user import MultiUserTask, for_senders, of_senders, user_samples
from unfolded.tasks.receiving import ReceiverTask

# In metres: a position that is farther off is counted as lost.
FAR_OFF = 0.5
_SHARED = ("rmse_m", "median_error_m", "p90_error_m", "ber", "coverage", "reliable", "overconfident", "missed", "false")


@dataclass(frozen=True, kw_only=True)
class TrackingTask(ReceiverTask):
    """A `Tracker` follows each walk from its start, and any other receiver takes its frames one by one."""

    kind = "tracking"
    metrics = (
        *(metric for name in _SHARED for metric in MultiUserTask.metrics if metric.name == name),
        Metric("error_over_bound", "RMS of position error over its posterior bound", "ratio", "rms", is_partial=True),
        Metric("far_off", "Positions over half a metre off", "far_off", "rate", is_partial=True),
    )
    plotted = ("median_error_m", "rmse_m", "far_off")
    snr_convention = "transmit Eb/N0"

    snr_db: float = 15.0  # the transmit Eb/N0, in dB
    walk_frames: int = 100  # the frames of a walk
    interval: float = 0.01  # between frames, in seconds
    speed: float = SPEED  # of the users, in m/s
    turn_rate: float = 0.5  # the rms change of their heading, in radians a second
    acceleration: float = ACCELERATION  # the rms change of velocity in one second that the bound assumes, in m/s^2
    unscored_frames: int = 0  # so many frames at the start of each walk are left out of the scores

    def __post_init__(self) -> None:
        super().__post_init__()
        length = check_integer("task.walk_frames", self.walk_frames)
        vars(self).update(
            walk_frames=length,
            interval=check_number("task.interval (in seconds)", self.interval, 0, strict=True),
            speed=check_number("task.speed (in m/s)", self.speed, 0),
            turn_rate=check_number("task.turn_rate", self.turn_rate, 0),
            acceleration=check_number("task.acceleration", self.acceleration, 0),
            unscored_frames=check_integer("task.unscored_frames", self.unscored_frames, 0, length - 1),
        )

    @property
    def receives(self) -> str:
        return "multi_user"

    def metrics_for(self, samples: Iterable[str]) -> tuple[Metric, ...]:
        return for_senders(super().metrics_for(samples), self.scenario.activity < 1)

    def batch_size(self, memory_gb: float = 1.0, models: Iterable[Any] = ()) -> int:
        return max(self.frames_within(memory_gb, models) // self.walk_frames, 1)

    def _frames(self, draws: Draws, dtype: torch.dtype, device: torch.device | str) -> Batch:
        walks = []
        for walk in draws.indices:
            options = self._simulator_options(Draws(draws.seed, draws.split_name, [walk]), dtype, device)
            options |= {"frames": self.walk_frames, "walk": walk, "speed": self.speed, "turn_rate": self.turn_rate}
            walks.append(simulate_walk(self.scenario, self.snr_db, interval=self.interval, **options))
        return self.batch_of(walks)

    def batch_of(self, walks: Sequence[tuple[MultiUserObservation, Any]]) -> Batch:
        """From what `simulate_walk` gives for each. The truth has the walks first and their frames second."""
        require(all(len(seen.y) == self.walk_frames for seen, _ in walks), "Every walk must have task.walk_frames.")
        seen, truth = joined(walks)
        named = {field.name: getattr(seen, field.name) for field in fields(seen)}
        recordings = Recordings(**named, length=self.walk_frames, interval=self.interval)
        return Batch((recordings,), map_tensors(lambda x: x.unflatten(0, (len(walks), -1)), truth))

    def score(self, batch: Batch, result: Any) -> Samples:
        seen, truth = cast((batch.inputs[0], _by_frame(batch.truth)), torch.complex128)
        samples = user_samples(seen, truth, result, lambda: None)[1]
        failed = samples.pop("failed", torch.zeros(len(seen.y), dtype=torch.bool, device=seen.y.device))
        if (error := samples.get("error")) is not None:
            far_off = torch.where(error.isnan(), error, error > FAR_OFF)
            samples |= {"ratio": error / self._bound(batch), "far_off": far_off}
        wanted = {metric.sample for metric in self.metrics}
        by_walk = {name: self._by_walk(x) for name, x in samples.items() if name in wanted}
        return by_walk | {"failed": failed.view(len(batch), -1).any(1)}

    def references(self, batch: Batch) -> dict[str, Samples]:
        error = of_senders({"error": self._bound(batch)}, _by_frame(batch.truth).active)["error"]
        return {BOUND: {"error": self._by_walk(error), "ratio": self._by_walk(error / error)}}

    def loss(self, result: Any, truth: Any) -> Tensor:
        return MultiUserTask().loss(result, _by_frame(truth)).view(len(truth.positions), -1).mean(1)

    def _by_walk(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, self.walk_frames))[:, self.unscored_frames :].flatten(1)

    def _bound(self, batch: Batch) -> Tensor:
        """The least RMS error [walks x frames, K]."""

        def of_walk(walk: int) -> Tensor:
            seen = take(batch.inputs[0], slice(walk * self.walk_frames, (walk + 1) * self.walk_frames))
            truth = map_tensors(lambda x: x[walk], batch.truth)
            covariance = tracking_bound(seen, truth, self.interval, self.acceleration, self.speed or SPEED)
            return covariance.diagonal(dim1=2, dim2=3).sum(2).sqrt()

        return batch.remember("bound", lambda: torch.cat([of_walk(walk) for walk in range(len(batch))]))


def _by_frame(truth: Any) -> Any:
    return map_tensors(lambda x: x.flatten(0, 1), truth)
