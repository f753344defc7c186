"""How a site differs from its description, and how to correct an observation for that."""

import math
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch

from unfolded.calibration.curves import FourierCurve
from unfolded.support.errors import require
from unfolded.support.tensors import constant
from unfolded.system.frames import SURVEY_FIELDS, MultiUserObservation, Observation
from unfolded.system.geometry.arrays import Array
from unfolded.system.geometry.poses import BEND, POSE_SIZE, RANGE, SLOPE, moved
from unfolded.system.waveform.band import SPEED_OF_LIGHT

Frames = TypeVar("Frames", bound=Observation)

# In metres or as unit vectors: descriptions of an RIS that differ by less are the same.
SAME = 1e-4


@dataclass(frozen=True, eq=False)
class SiteCorrection:
    """The parameters that a calibration fits."""

    nominal: Array  # the RISs as they were described
    poses: np.ndarray  # [R, 10], each one's change
    pose_error: np.ndarray  # [E, R, 10], the modes of those changes' errors
    elements: np.ndarray  # [R, N], complex gains, without the slope and the bend that `poses` holds
    antennas: np.ndarray  # [M], complex gains
    curve: FourierCurve
    curve_values: np.ndarray  # [P]
    # H was estimated from corrected frames. It would take up any slope that those got, so the users' alone get it.
    estimates_h: bool = False

    @classmethod
    def none(cls, observation: Observation, curve: FourierCurve) -> "SiteCorrection":
        ris, poses = observation.ris, np.zeros((len(observation.ris), POSE_SIZE))
        elements, antennas = np.ones(ris.present.shape, complex), np.ones(observation.y.shape[-1], complex)
        return cls(ris, poses, 0 * poses[None], elements, antennas, curve, np.zeros(len(curve.spread), complex))

    @property
    def ris(self) -> Array:
        return moved(self.nominal, self.poses)

    @property
    def element_gains(self) -> np.ndarray:
        """[R, N], with the slope and the bend."""
        phases = np.einsum("rj,rjn->rn", self.poses[:, SLOPE.start : BEND.stop], phase_patterns(self.nominal))
        return np.asarray(self.elements * np.exp(1j * phases))

    def check_suits(self, observation: Observation) -> None:
        observation.check()
        require(observation.pose_error is None, "This observation is calibrated already. Give the frames as recorded.")
        theirs, ours = observation.ris, self.nominal
        pairs: dict[str, tuple[Any, Any]] = {
            "number of antennas": (observation.y.shape[-1], len(self.antennas)),
            "ris_positions": (theirs.centre, ours.centre),
            "ris_shape": (theirs.shape, ours.shape),
            "ris_spacing": (theirs.spacing, ours.spacing),
            "ris_axes": (theirs.axes, ours.axes),
        }
        for name, (given, own) in pairs.items():
            require(
                np.shape(given) == np.shape(own) and np.allclose(given, own, rtol=1e-7, atol=SAME),
                f"The calibration is for other arrays: its {name} is {np.round(own, 4).tolist()}, and the "
                f"observation's {np.round(given, 4).tolist()}. Describe the site as it was then, or calibrate anew.",
            )

    def __call__(self, observation: Frames) -> Frames:
        y, ris = observation.y, self.ris
        commanded = constant(observation.ris_phases, y).to(y.dtype)
        is_sloped = isinstance(observation, MultiUserObservation) or not self.estimates_h
        gains = constant(self.element_gains if is_sloped else self.elements, y)
        changes: dict[str, Any] = {
            "y": y / constant(self.antennas, y),
            "ris_phases": self.curve.applied(commanded, self.curve_values) * gains[:, None],
            "ris_positions": ris.centre,
            "ris_axes": ris.axes,
            "pose_error": self.pose_error,
        }
        if isinstance(observation, MultiUserObservation):
            changes |= dict.fromkeys(SURVEY_FIELDS)
            if (band := observation.band) is not None and self.poses[:, RANGE].any():
                late = constant(band.factor(torch.tensor(self.poses[:, RANGE.start] / SPEED_OF_LIGHT)), y)
                corrected = observation.replace(**changes)
                for name, axes in (("ris_bs_channel", 4), ("channel_error", 5)):
                    if (channel := getattr(observation, name)) is not None:
                        changes[name] = corrected.channel_by_subcarrier(channel, axes) * late[..., None, None]
        return observation.replace(**changes)


def phase_patterns(ris: Array) -> np.ndarray:
    """[R, 3, N]: the elements' phases that look like a unit of either angle, and of nearness."""
    bend = -np.square(ris.offsets).sum(1, keepdims=True) / (2 * ris.radius[..., None])
    return np.asarray(2 * math.pi * np.concatenate([ris.offsets, bend], 1))
