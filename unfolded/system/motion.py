"""Users who move: the model that a tracker assumes, its posterior Cramér-Rao bound, and simulated walks."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.solvers.linalg import add_diagonal, cholesky, inverse, matvec, solve_factored
from unfolded.support.errors import InputError, check_integer, check_number, require
from unfolded.support.runtime import full_precision
from unfolded.support.tensors import as_tensor, constant
from unfolded.system.bounds import multi_user_bound
from unfolded.system.draws import Draws
from unfolded.system.frames import MultiUserObservation, MultiUserTruth
from unfolded.system.geometry.anchors import CANNOT_LOCATE
from unfolded.system.scenario import Scenario
from unfolded.system.simulate import DOUBLE, ris_bs_channel_of, simulate_multi_user

# Of people who walk, in m/s^2 and m/s.
ACCELERATION, SPEED = 0.4, 1.5
# In m^2: what is known of a position before the first frame.
ANYWHERE = 1e6
# Each walk has so many frame indices of its own.
FRAMES_PER_WALK = 2**24
# In seconds: for about this long, a simulated user keeps turning the same way.
TURNING_TIME = 1.0


@dataclass(frozen=True)
class Track:
    """A Gaussian belief about a position and a velocity, side by side, in double precision."""

    mean: Tensor  # [..., 6]
    covariance: Tensor  # [..., 6, 6]

    @classmethod
    def started(cls, positions: Tensor, covariance: Tensor, speed: float) -> "Track":
        of_velocity = constant([0.0] * 3 + [speed**2] * 3, positions)
        return cls(pad(positions, (0, 3)), add_diagonal(pad(covariance, (0, 3, 0, 3)), of_velocity))

    @property
    def place(self) -> tuple[Tensor, Tensor]:
        """The position and its covariance."""
        return self.mean[..., :3], self.covariance[..., :3, :3]

    def after(self, seconds: float, acceleration: float) -> "Track":
        """Under white acceleration, which changes each part of the velocity by `acceleration` (rms) in one second."""
        move = np.kron([[1, seconds], [0, 1]], np.eye(3))
        noise = np.kron([[seconds**3 / 3, seconds**2 / 2], [seconds**2 / 2, seconds]], np.eye(3)) * acceleration**2
        forward, added = (torch.from_numpy(x).to(self.mean.device) for x in (move, noise))
        return Track(matvec(forward, self.mean), forward @ self.covariance @ forward.mT + added)

    def given(self, positions: Tensor, covariance: Tensor) -> "Track":
        """With the position's posterior as stated. The velocity follows through its correlation with the position."""
        before, spread = self.place
        gain = solve_factored(cholesky(spread), self.covariance[..., :3, :]).mT  # [..., 6, 3]
        change = gain @ (covariance - spread) @ gain.mT
        return Track(self.mean + matvec(gain, positions - before), self.covariance + (change + change.mT) / 2)

    def measured(self, positions: Tensor, information: Tensor) -> "Track":
        """Kalman's update, by `positions` whose errors have this inverse covariance."""
        before, spread = self.place
        posterior = inverse(inverse(spread) + information)
        return self.given(before + matvec(posterior @ information, positions - before), posterior)


def frame_times(frames: int, interval: float, times: Any = None) -> np.ndarray:
    """`times` [B] in seconds, checked, or else steps of `interval`."""
    if times is None:
        return check_number("interval (in seconds)", interval, 0, strict=True) * np.arange(frames)
    stamps = as_tensor("times", times).flatten()
    require(not stamps.is_complex() and len(stamps) == frames, f"times must be {frames} real numbers, one a frame.")
    seconds = stamps.numpy(force=True).astype(float)
    require(bool(np.isfinite(seconds).all()), "times holds NaN or Inf. Give each frame its time in seconds.")
    if len(back := np.flatnonzero(np.diff(seconds) < 0)):
        late = back[0] + 1
        raise InputError(f"times goes backward at frame {late}, by {-np.diff(seconds)[late - 1]:g} s. Sort the frames.")
    return seconds


@full_precision()
def tracking_bound(
    observation: MultiUserObservation,
    truth: MultiUserTruth,
    interval: float = 0.01,
    acceleration: float = ACCELERATION,
    speed: float = SPEED,
    times: Any = None,
) -> Tensor:
    """The posterior Cramér-Rao bound on each position's covariance [B, K, 3, 3], for frames in order of time.

    It is the bound for users who accelerate as a `Tracker` with these options expects, taken along their true tracks.
    """
    require(observation.anchors.can_locate, CANNOT_LOCATE)
    acceleration = check_number("acceleration", acceleration, 0)
    alone = multi_user_bound(observation, truth).position_covariance
    information = torch.where(alone.isfinite(), inverse(alone.nan_to_num(posinf=0.0)), 0)
    origin = torch.zeros_like(alone[0, :, 0])
    track = Track.started(origin, torch.diag_embed(origin + ANYWHERE), check_number("speed", speed, 0, strict=True))
    seconds, bounds = frame_times(len(alone), interval, times), []
    for step, of_frame in zip(np.diff(seconds, prepend=seconds[0]), information, strict=True):
        track = track.after(step, acceleration).measured(origin, of_frame)
        bounds.append(track.place[1])
    return torch.stack(bounds)


def simulate_walk(
    scenario: Scenario,
    ebn0_db: float,
    frames: int,
    interval: float = 0.01,
    *,
    walk: int = 0,
    speed: float = SPEED,
    turn_rate: float = 0.5,
    times: Any = None,
    positions: Any = None,
    **options: Any,
) -> tuple[MultiUserObservation, MultiUserTruth]:
    """Stage 2's frames in order of time, with one H, and with the Doppler shifts of the users' `velocities`.

    Args:
        interval, times: the seconds between frames, or else each frame's time [B].
        walk: with `seed` and `split`, this number fixes the walk.
        speed: in m/s. Users keep their height, and turn back where they leave the scenario's `user_region`.
        turn_rate: the rms of their heading's change, in radians a second.
        positions: your own tracks [B, K, 3]. Their differences give the velocities, unless you give those too.
        options: those of `simulate_multi_user`.
    """
    frames = check_integer("frames", frames, 1, FRAMES_PER_WALK)
    seconds, walk = frame_times(frames, interval, times), check_integer("walk", walk, 0, 2**23)
    draws = Draws(options.get("seed", 0), options.get("split", "test"), [walk])
    if positions is None:
        pace = check_number("speed", speed, 0), check_number("turn_rate", turn_rate, 0)
        positions, velocities = _drawn_tracks(scenario, draws.generators("walk")[0], seconds, *pace)
    else:
        positions, shape = as_tensor("positions", positions), [frames, len(scenario.codebook), 3]
        require(list(positions.shape) == shape, f"positions must have shape {shape}, not {list(positions.shape)}.")
        velocities = _velocities_along(positions.numpy(force=True), seconds)
    channel = ris_bs_channel_of(scenario, draws, options.pop("ris_bs_channel", None), "cpu")[1].to(DOUBLE)
    first = (walk + 1) * FRAMES_PER_WALK
    options.setdefault("velocities", velocities)
    indices = range(first, first + frames)
    return simulate_multi_user(scenario, ebn0_db, indices, positions=positions, ris_bs_channel=channel, **options)


def _velocities_along(positions: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """From the slower of the steps before and after each frame, so that a jump is not taken for speed."""
    gaps = np.diff(seconds)[:, None, None]
    steps = np.diff(positions, axis=0) / np.where(gaps > 0, gaps, np.inf)
    if not len(steps):
        return np.zeros_like(positions)
    before, after = np.concatenate([steps[:1], steps]), np.concatenate([steps, steps[-1:]])
    return np.where(np.square(before).sum(-1, keepdims=True) < np.square(after).sum(-1, keepdims=True), before, after)


def _drawn_tracks(
    scenario: Scenario, rng: np.random.Generator, seconds: np.ndarray, speed: float, turn_rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """Positions and velocities [B, K, 3]. The rate of turning is a Gauss-Markov process."""
    (low, high), users = np.array(scenario.user_region).T, len(scenario.codebook)
    place, heading = rng.uniform(low, high, (users, 3)), rng.uniform(0, 2 * math.pi, users)
    turning, positions, velocities = turn_rate * rng.standard_normal(users), [], []
    for step in np.diff(seconds, append=seconds[-1]):
        velocity = speed * np.stack([np.cos(heading), np.sin(heading), np.zeros(users)], 1)
        positions.append(place)
        velocities.append(velocity)
        memory = math.exp(-step / TURNING_TIME)
        turning = memory * turning + turn_rate * math.sqrt(1 - memory**2) * rng.standard_normal(users)
        to_middle = np.angle(((low + high) / 2 - place)[:, :2] @ [1, 1j] * np.exp(-1j * heading))
        is_outside = ((place < low) | (place > high))[:, :2].any(1)
        heading = heading + step * np.where(is_outside, np.clip(to_middle, -1, 1) / TURNING_TIME, turning)
        place = place + step * velocity
    return np.stack(positions), np.stack(velocities)
