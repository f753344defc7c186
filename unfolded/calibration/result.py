"""A calibration: what it found, in numbers and in words, and its file."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from unfolded.calibration.correction import Frames, SiteCorrection
from unfolded.calibration.curves import FourierCurve, OwnCurve
from unfolded.data.arrays import check_finite, read_arrays, require_array, write_arrays
from unfolded.data.shapes import conform
from unfolded.support.errors import require
from unfolded.support.files import as_path
from unfolded.system.frames import Observation
from unfolded.system.geometry.arrays import Array, phasor
from unfolded.system.geometry.layout import check_arrays, check_shape
from unfolded.system.geometry.poses import POSE_SIZE, RANGE, ROTATION, SHIFT, SLOPE

# The arrays of its file. U counts the modes, C the curve's values and F the frames, surveyed users and other users.
_LAYOUT = {
    "nominal_positions": "R3",
    "nominal_axes": "R23",
    "ris_shape": "R2",
    "ris_spacing": "R2",
    "pose_change": "RP",
    "pose_error": "URP",
    "elements": "RN",
    "antenna_gains": "M",
    "curve": "C",
    "counts": "3",
    "survey_error": "",
    "misfit_db": "",
    "is_own_curve": "",
    "estimates_h": "",
}
_COMPLEX = ("elements", "antenna_gains", "curve")


class Calibration:
    """What `calibrate` found. Call it on an observation of either stage to correct that, and print it to read it.

    Attributes:
        ris_positions: where the RISs really hang, [R, 3].
        ris_axes: how they are really turned, [R, 2, 3].
        element_gains: complex, [R, N]. A factor that all elements of one RIS share cannot be told.
        antenna_gains: complex, [M], likewise up to a common factor.
        left_out: the frame and the user [n, 2] of each surveyed position that disagreed with the others.
        survey_error: in metres: as stated, unless the surveyed positions showed more.
        misfit_db: the median over its own frames, once corrected.
    """

    def __init__(
        self,
        correction: SiteCorrection,
        left_out: np.ndarray,
        counts: np.ndarray,
        survey_error: float,
        misfit_db: float,
    ) -> None:
        self._correction, self._counts = correction, counts
        self.ris_positions, self.ris_axes = correction.ris.centre, np.array(correction.ris.axes)
        self.element_gains, self.antenna_gains = correction.element_gains, correction.antennas
        self.left_out, self.survey_error, self.misfit_db = left_out, survey_error, misfit_db

    def __call__(self, observation: Frames) -> Frames:
        """The observation as an ideal site would have given it, with what is still uncertain of the poses."""
        require(isinstance(observation, Observation), "A calibration corrects an observation, as of load_capture.")
        self._correction.check_suits(observation)
        return self._correction(observation)

    def response(self, phases: torch.Tensor) -> torch.Tensor:
        """The factors that the elements apply for the commanded `phases`, apart from their own gains."""
        return self._correction.curve.applied(phases, self._correction.curve_values)

    @property
    def response_module(self) -> nn.Module | None:
        """A copy of the module that was given as `response`, with its fitted parameters."""
        curve = self._correction.curve
        return curve.fitted(self._correction.curve_values) if isinstance(curve, OwnCurve) else None

    def save(self, path: str | Path, overwrite: bool = False) -> None:
        """Writes plain arrays to .npz or .mat, for `load_calibration`."""
        found, curve = self._correction, self._correction.curve
        nominal, is_own = found.nominal, isinstance(curve, OwnCurve)
        values = (
            *(nominal.centre, nominal.axes, nominal.shape, nominal.spacing),
            *(found.poses, found.pose_error, found.elements, found.antennas),
            np.append(found.curve_values + getattr(curve, "start", 0), 0),
            *(self._counts, self.survey_error, self.misfit_db, is_own, found.estimates_h),
        )
        arrays = dict(zip(_LAYOUT, values, strict=True))
        arrays |= {"ris_positions": self.ris_positions, "ris_axes": self.ris_axes, "element_gains": self.element_gains}
        arrays |= {"left_out": self.left_out} if len(self.left_out) else {}
        write_arrays(as_path("The calibration", path), arrays, overwrite)

    def _left_out_in_words(self) -> str:
        named = ", ".join(f"surveyed[{frame}, {user}]" for frame, user in self.left_out)
        return f"Left out for disagreeing with the other positions: {named}. Check the survey and the line of sight."

    def __repr__(self) -> str:
        found, (frames, surveyed, others) = self._correction, self._counts
        lines = [f"Calibration from {frames} frames, with {surveyed} surveyed positions and {others} unknown ones."]
        for number, (pose, modes) in enumerate(zip(found.poses, found.pose_error.swapaxes(0, 1), strict=True)):
            gains = self.element_gains[number][found.nominal.present[number] > 0]
            lines.append(f"RIS {number}, described at {found.nominal.centre[number].round(3).tolist()}:")
            lines += _pose_in_words(pose, np.linalg.norm(modes, axis=0))
            lines.append(f"  elements     {_scatter(gains)}")
        lines += [f"Response curve: {self._curve_in_words()}", f"Antennas: {_scatter(self.antenna_gains)}"]
        lines.append(f"The residual is now {self.misfit_db:.1f} dB above the noise.")
        return "\n".join([*lines, *([self._left_out_in_words()] if len(self.left_out) else [])])

    def _curve_samples(self, count: int = 72) -> tuple[np.ndarray, np.ndarray]:
        """Commanded phases [count] in radians, and the mean over the elements of the applied factor over each."""
        angles, (surfaces, elements) = torch.linspace(-torch.pi, torch.pi, count).double(), self.element_gains.shape
        commanded = phasor(angles)[:, None].expand(1, surfaces, -1, elements)
        return angles.numpy(), (self.response(commanded) / commanded).mean((0, 1, 3)).numpy()

    def _curve_in_words(self) -> str:
        if np.allclose(ratio := self._curve_samples()[1], 1):
            return "as described"
        depth, turn = np.ptp(20 * np.log10(np.abs(ratio) + 1e-6)), np.degrees(np.ptp(np.unwrap(np.angle(ratio))))
        return f"the amplitude varies by {depth:.1f} dB with the commanded phase, and the phase by {turn:.1f} degrees"


def _pose_in_words(pose: np.ndarray, spread: np.ndarray) -> list[str]:
    def change(verb: str, part: slice, scale: float, unit: str) -> str:
        return _change(verb, scale * pose[part], scale * spread[part], unit)

    degrees = 180 / np.pi
    lines = [
        "  position     " + change("moved", SHIFT, 100, "cm along x, y, z"),
        "  orientation  " + change("turned", ROTATION, degrees, "degrees about x, y, z"),
    ]
    if pose[SLOPE].any():
        lines.append("  phase slope  " + change("steered", SLOPE, degrees, "degrees along its axes"))
    if pose[RANGE].any():
        lines.append("  delay        " + change("longer", RANGE, 100, "cm"))
    return lines


def _change(verb: str, values: np.ndarray, spread: np.ndarray, unit: str) -> str:
    if not values.any():
        return f"as described, to within {', '.join(f'{x:.2g}' for x in spread)} {unit}"
    return f"{verb} by {', '.join(f'{x:+.2f} (sd {y:.2g})' for x, y in zip(values, spread, strict=True))} {unit}"


def _scatter(gains: np.ndarray) -> str:
    if (gains == 1).all():
        return "as described"
    decibels, degrees = 20 * np.log10(np.abs(gains) + 1e-6), np.angle(gains * gains.sum().conj(), deg=True)
    return f"gains scatter by {decibels.std():.2f} dB and phases by {degrees.std():.1f} degrees (rms)"


def load_calibration(path: str | Path, response: nn.Module | None = None) -> Calibration:
    """What `Calibration.save` wrote. If it was fitted with a module of yours, give a new one of those as `response`."""
    path = as_path("The calibration", path)
    path = path / "calibration.npz" if path.is_dir() else path  # as calibrate=true writes it
    arrays: dict[str, Any] = read_arrays(path, [*_LAYOUT, "left_out", "format_version"])
    for name in _LAYOUT:
        require_array(path, name, arrays, "Give a file that Calibration.save or calibrate=true wrote.")
    check_finite(arrays, set(arrays) - set(_COMPLEX))
    surfaces = max(arrays["nominal_positions"].size // 3, 1)
    shape = check_shape("ris_shape", arrays["ris_shape"].squeeze(), surfaces)
    sizes = {"2": 2, "3": 3, "P": POSE_SIZE, "R": surfaces, "N": int(np.prod(shape, -1).max())}
    stored = {name: np.array(x) for name, x in conform(arrays, _LAYOUT | {"left_out": "L2"}, sizes).items()}
    check_arrays({"ris_axes": stored["nominal_axes"], "ris_spacing": stored["ris_spacing"]}, surfaces)
    require(bool(stored["antenna_gains"].all()), "antenna_gains holds a zero, by which y cannot be divided.")

    is_own = bool(stored["is_own_curve"])
    require(
        is_own == (response is not None),
        f"{path.name} holds the parameters of your own response module. Use load_calibration(path, response=Module())."
        if is_own
        else f"{path.name} was fitted without a module of yours. Leave response out.",
    )
    curve, values = OwnCurve(response) if is_own else FourierCurve(), stored["curve"][:-1].astype(complex)
    require(
        len(values) == len(curve.spread), f"curve has {len(values)} values, but the response takes {len(curve.spread)}."
    )
    correction = SiteCorrection(
        nominal=Array(stored["nominal_positions"], shape, stored["nominal_axes"], stored["ris_spacing"]),
        poses=stored["pose_change"],
        pose_error=stored["pose_error"],
        elements=stored["elements"].astype(complex),
        antennas=stored["antenna_gains"].astype(complex),
        curve=curve,
        curve_values=values - getattr(curve, "start", 0),
        estimates_h=bool(stored["estimates_h"]),
    )
    left_out, counts = stored.get("left_out", np.zeros((0, 2))).astype(int), stored["counts"].astype(int)
    return Calibration(correction, left_out, counts, float(stored["survey_error"]), float(stored["misfit_db"]))
