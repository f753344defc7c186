"""Follows users from frame to frame. What it predicts goes back to the receiver as a prior."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.receivers.multi_user.estimate import Reason
from unfolded.receivers.multi_user.position.locate import OUTLIER_FALSE_ALARM, UNKNOWN
from unfolded.receivers.multi_user.position.triangulate import chi2_limit
from unfolded.solvers.component import Component
from unfolded.solvers.linalg import identity, inverse, solve
from unfolded.support.errors import check_flag, check_number, require
from unfolded.support.runtime import full_precision
from unfolded.support.tensors import as_tensor, take, where
from unfolded.system.frames import MultiUserObservation
from unfolded.system.motion import ACCELERATION, SPEED, Track, frame_times

# A track starts anew at so many reliable frames that contradict it, with none between that agrees.
CONTRADICTIONS = 2


@dataclass(frozen=True, kw_only=True)
class Recordings(MultiUserObservation):
    """Several recordings of equal length, one after the other. A `Tracker` follows each from its start."""

    length: int
    interval: float


@dataclass(frozen=True)
class TrackedEstimate:
    """The first four fields are the track's. The others are the receiver's own, or None if it has no such field.

    `reliable` says that the frame was reliable and has entered the track. Otherwise the position is a prediction.
    """

    positions: Tensor  # [B, K, 3]
    position_covariance: Tensor  # [B, K, 3, 3]
    velocities: Tensor  # [B, K, 3] in m/s; zero until a track has started
    reliable: Tensor  # [B, K]
    reason: Tensor | None = None
    active: Tensor | None = None
    bits: Tensor | None = None
    llr: Tensor | None = None
    angles: Tensor | None = None
    angle_covariance: Tensor | None = None
    delays: Tensor | None = None
    frequency_offset: Tensor | None = None
    path_count: Tensor | None = None
    uses_bs: Tensor | None = None
    uses_prior: Tensor | None = None
    noise_var: Tensor | None = None
    misfit_db: Tensor | None = None
    status: Tensor | None = None
    iterations: Tensor | None = None


@dataclass(frozen=True)
class _Users:
    """Of W recordings that are followed side by side."""

    track: Track  # [W, K, ...]
    has_started: Tensor  # [W, K]
    contradictions: Tensor  # [W, K]
    lasting: Tensor  # [W, K, 3, 3], the covariance of the errors that no number of frames averages out


class Tracker(Component):
    """Wraps a multi-user receiver. Call it on frames in order of time, all at once or a few at a time.

    It remembers the users from one call to the next, until `reset()`.

    Args:
        receiver: any model that gives `positions` and `position_covariance`.
        interval: the seconds between frames, unless a call has their `times`.
        acceleration: in m/s^2: by how much each part of a user's velocity changes in one second (rms).
        speed: in m/s: how fast a user may be along each axis when a track starts (rms).
        feedback: whether the receiver is given the prediction. If not, this is a Kalman filter with gating outside it.
    """

    solves = "multi_user"

    def __init__(
        self,
        receiver: Callable[[MultiUserObservation], Any],
        interval: float = 0.01,
        acceleration: float = ACCELERATION,
        speed: float = SPEED,
        feedback: bool = True,
    ) -> None:
        super().__init__()
        is_suited = callable(receiver) and getattr(receiver, "solves", self.solves) in (None, self.solves)
        require(is_suited, "Tracker needs a multi-user receiver, as from make_receiver or load_model.")
        self.receiver = receiver
        self.interval = check_number("interval (in seconds)", interval, 0, strict=True)
        self.acceleration = check_number("acceleration (in m/s^2)", acceleration, 0)
        self.speed = check_number("speed (in m/s)", speed, 0, strict=True)
        self.feedback = check_flag("feedback", feedback)
        self.reset()

    def reset(self) -> None:
        """Forgets the users, so that another recording can begin."""
        self._users: _Users | None = None
        self._time: float | None = None

    @torch.no_grad()
    def forward(self, observation: MultiUserObservation, times: Any = None) -> TrackedEstimate:
        """`times` [B] are the frames' time stamps in seconds, from any origin."""
        require(isinstance(observation, MultiUserObservation), "Tracker needs multi-user frames.")
        observation.check()
        if isinstance(observation, Recordings):
            return self._followed(observation, None, [observation.interval] * observation.length)[0]
        frames, before = len(observation.y), self._time
        seconds, steps = frame_times(frames, self.interval, times), np.full(frames, self.interval)
        if times is None:
            seconds = seconds + (0 if before is None else before + self.interval)
        else:
            steps = np.diff(seconds, prepend=seconds[0] if before is None else before)
            require(steps[0] >= 0, f"times goes back {-steps[0]:g} s from the last call. For a new recording, reset().")
        is_same = self._users is None or self._users.has_started.shape[1] == observation.pilots.shape[1]
        require(is_same, "The number of users differs from the last call's. For a new recording, reset().")
        estimate, self._users = self._followed(observation, self._users, steps.tolist())
        self._time = float(seconds[-1])
        return estimate

    def _followed(
        self, observation: MultiUserObservation, users: _Users | None, steps: list[float]
    ) -> tuple[TrackedEstimate, _Users | None]:
        """With the seconds before each frame of a recording."""
        whole: dict[str, Tensor] = {}
        for frame, seconds in enumerate(steps):
            rows = slice(frame, None, len(steps))
            found, users = self._step(take(observation, rows), users, seconds)
            for name, part in found.items():
                if name not in whole:
                    whole[name] = part.new_zeros(len(observation.y), *part.shape[1:])
                whole[name][rows] = part
        return TrackedEstimate(**whole), users

    def _step(
        self, seen: MultiUserObservation, users: _Users | None, seconds: float
    ) -> tuple[dict[str, Tensor], _Users]:
        users = users or _nobody(seen, self.speed)
        with full_precision():
            predicted = users.track.after(seconds, self.acceleration)
        found = _fields(self.receiver(_told(seen, predicted, users.has_started) if self.feedback else seen), seen)
        with full_precision():
            return self._updated(found, predicted, users)

    def _updated(self, found: dict[str, Tensor], predicted: Track, users: _Users) -> tuple[dict[str, Tensor], _Users]:
        positions, spread = found["positions"].double(), found["position_covariance"].double()
        miss, lasting = positions - predicted.place[0], found.pop("_lasting_covariance", 0 * spread).double()
        is_usable = found["reliable"] & miss.isfinite().all(-1) & (spread.abs().amax((2, 3)) < UNKNOWN)
        # The receiver has either taken the prior in already, or gives the frame's own position.
        is_fused = found.get("uses_prior", users.has_started & False) & users.has_started & self.feedback
        largest_miss = chi2_limit(OUTLIER_FALSE_ALARM, 3)
        agrees = is_fused | ((miss * solve(predicted.place[1] + spread, miss)).sum(-1) < largest_miss)
        updated = where(is_fused, predicted.given(positions, spread), predicted.measured(positions, inverse(spread)))

        enters = is_usable & users.has_started & agrees
        contradictions = (users.contradictions + (is_usable & ~agrees)) * ~enters
        starts = is_usable & ~enters & (~users.has_started | (contradictions >= CONTRADICTIONS))
        track = where(starts, Track.started(positions, spread, self.speed), where(enters, updated, predicted))
        is_fresh, has_started = enters | starts, users.has_started | starts
        users = _Users(track, has_started, contradictions * ~starts, where(is_fresh, lasting, users.lasting))

        place, covariance = track.place
        own = {"positions": place, "position_covariance": covariance + users.lasting}
        own = where(has_started, own, {"positions": positions, "position_covariance": spread})
        own["velocities"] = track.mean[..., 3:]
        found |= {name: x.to(found.get(name, found["position_covariance"]).dtype) for name, x in own.items()}
        if "reason" in found:
            fault = torch.where(is_usable, Reason.OFF_TRACK, Reason.POOR_GEOMETRY)
            found["reason"] = torch.where(found["reliable"] & ~is_fresh, fault, found["reason"])
        return found | {"reliable": is_fresh}, users


def _nobody(seen: MultiUserObservation, speed: float) -> _Users:
    origin = torch.zeros(*seen.pilots.shape[:2], 3, dtype=torch.float64, device=seen.y.device)
    covariance, no = torch.diag_embed(origin + 1), origin[..., 0] != 0
    return _Users(Track.started(origin, covariance, speed), no, no.long(), 0 * covariance)


def _told(seen: MultiUserObservation, predicted: Track, has_started: Tensor) -> MultiUserObservation:
    """With the predictions as its prior. A user without a track keeps any prior that the frame has."""
    positions, covariance = predicted.place
    own = {"prior_positions": positions * math.nan, "prior_covariance": identity(covariance).expand_as(covariance)}
    own |= {name: x.to(positions) for name in own if (x := getattr(seen, name)) is not None}
    return seen.replace(**where(has_started, {"prior_positions": positions, "prior_covariance": covariance}, own))


def _fields(result: Any, seen: MultiUserObservation) -> dict[str, Tensor]:
    """Those of `TrackedEstimate` that a mapping or an object has."""
    names = [*(field.name for field in fields(TrackedEstimate)), "_lasting_covariance"]
    values = {name: result.get(name) if isinstance(result, Mapping) else getattr(result, name, None) for name in names}
    found = {name: as_tensor(name, x).to(seen.y.device) for name, x in values.items() if x is not None}
    users = seen.pilots.shape[:2]
    for name, shape in {"positions": (*users, 3), "position_covariance": (*users, 3, 3)}.items():
        require(name in found and found[name].shape == shape, f"Tracker needs the receiver's {name} {list(shape)}.")
    return found | {"reliable": found.get("reliable", torch.ones_like(found["positions"][..., 0])) != 0}
