"""What a receiver sees and, apart from it, what really happened.

Every tensor leads with the frame axis. What all frames share is a number or a NumPy array.
"""

import dataclasses
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from unfolded.support.errors import InputError, check_choice, check_flag, check_number, plain, require
from unfolded.support.tensors import as_tensor, constant
from unfolded.system.channels import Paths, straight_delays
from unfolded.system.geometry.anchors import MAX_CLOCK_ERROR, Anchors
from unfolded.system.geometry.arrays import Array, shared_array
from unfolded.system.geometry.layout import as_tuples, check_arrays, check_shape
from unfolded.system.geometry.poses import (
    MAX_ANGLE_ERROR,
    MAX_POSITION_ERROR,
    POSE_SIZE,
    independent_modes,
    survey_spread,
)
from unfolded.system.plausible import DISTANCES, origin_for, rounding_error
from unfolded.system.scenario import check_data_power
from unfolded.system.waveform.band import SPEED_OF_LIGHT, Band, checked_band
from unfolded.system.waveform.modulation import data_shares, default_codebook
from unfolded.system.waveform.words import Words

_NUMBERS = {"data_power", "ris_shape", "pilot_slots", "wavelength", "carrier", "clock_error", "bs_anchor"}
SURVEY_FIELDS = ("ris_position_error", "ris_angle_error_deg")


@dataclass(frozen=True, kw_only=True)
class Observation:
    y: Tensor
    pilots: Tensor  # before the power split
    ris_phases: Tensor  # theta [B, R, T, N]
    ris_positions: np.ndarray  # [R, 3]
    ris_shape: Any  # [2], or [R, 2] with N the largest size
    data_power: Any  # xi, or in multi-user frames that for each user
    noise_var: Tensor | None = None  # N0 [B], if the receiver is told
    pilot_slots: int = 0  # if above 0, pilots fill this many first slots and data the rest, whatever data_power is
    # None is as in the paper. `Array` explains them.
    ris_axes: Any = None
    ris_spacing: Any = None
    bs_shape: Any = None
    bs_axes: Any = None
    bs_spacing: Any = None
    wavelength: float | None = None  # in metres; with it, the users' wavefronts are spherical
    bs_position: np.ndarray | None = None  # [3]; needed in stage 1, in a wide band, and with `bs_anchor`
    frequencies: np.ndarray | None = None  # [S], of a wide band's subcarriers, in Hz
    carrier: float | None = None  # in Hz; by default the middle of `frequencies`
    # Set by a calibration [E, R, 10]: the RISs' poses are off by these changes, weighted by unit Gaussians.
    pose_error: np.ndarray | None = None
    prior_llr: Tensor | None = None  # of the data's bits, as from an outer decoder, in the shape of an estimate's `llr`

    def __post_init__(self) -> None:
        """Any array or sequence will do. What has a frame axis becomes a tensor, and what frames share NumPy's."""
        values = vars(self)
        for name in (name for name in ("ris_positions", "bs_position") if not _is_plain_array(values[name])):
            error = (
                None if values[name] is None else rounding_error(name, as_tensor(name, values[name]).numpy(force=True))
            )
            if error and "ris_position_error" in values:
                values["ris_position_error"] = max(plain(values["ris_position_error"]) or 0, error)
        for name, axes in self.layout().items():
            value = values[name]
            is_ready = isinstance(value, Tensor) if axes[0] == "B" else _is_plain_array(value)
            if value is not None and not is_ready:
                array = as_tensor(name, value)
                values[name] = array if axes[0] == "B" else _shared(array, name)
        if self.noise_var is not None and self.noise_var.ndim == 0 and self.y.ndim:
            values["noise_var"] = self.noise_var.expand(len(self.y))
        for name in {*_NUMBERS, *SURVEY_FIELDS} & values.keys():
            values[name] = plain(values[name]) if hasattr(values[name], "tolist") else values[name]

    def replace(self, **changes: Any) -> Self:
        """A copy with these fields changed."""
        for name in changes:
            check_choice("field of an observation", name, (entry.name for entry in dataclasses.fields(self)))
        return dataclasses.replace(self, **changes)

    @property
    def ris(self) -> Array:
        given = check_arrays(vars(self), len(self.ris_positions))
        centres, shape = (as_tuples(np.asarray(x)) for x in (self.ris_positions, self.ris_shape))
        # The carrier is known to more digits.
        is_exact = self.wavelength and self.carrier and self.band
        wavelength = SPEED_OF_LIGHT / self.band.carrier if is_exact and self.band else self.wavelength
        return shared_array(centres, shape, given.get("ris_axes"), given.get("ris_spacing"), wavelength)

    @property
    def bs(self) -> Array:
        given = check_arrays(vars(self), len(self.ris_positions))
        centre, shape = as_tuples(np.asarray(self.bs_position)), given.get("bs_shape", (self.y.shape[-1], 1))
        return shared_array(centre, shape, given.get("bs_axes"), given.get("bs_spacing"))

    @cached_property
    def band(self) -> Band | None:
        return None if self.frequencies is None else checked_band(self.frequencies, self.carrier, self.wavelength)

    @property
    def data_shares(self) -> np.ndarray:
        """xi in each slot [T], or [K, T] if it differs by user."""
        return data_shares(self.y.shape[1], self.data_power, self.pilot_slots)

    def layout(self) -> dict[str, str]:
        """The axes of each array, one letter or digit an axis."""
        return {"ris_positions": "R3", "ris_phases": "BRTN", "noise_var": "B", "bs_position": "3", "pose_error": "URP"}

    def _axes_of(self, name: str, narrow: str, wide: str) -> dict[str, str]:
        """An array of a wide band may lack the axis of subcarriers."""
        is_wide = self.frequencies is not None and getattr(getattr(self, name), "ndim", 0) != len(narrow)
        return {name: wide if is_wide else narrow}

    def check(self) -> None:
        surfaces = len(np.atleast_2d(self.ris_positions))
        elements = int(np.prod(check_shape("ris_shape", self.ris_shape, surfaces), -1).max())
        sizes = {"2": 2, "3": 3, "N": elements, "P": POSE_SIZE}
        for name, axes in self.layout().items():
            if (array := getattr(self, name)) is None:
                continue
            shape = list(np.shape(array))
            expected = ", ".join(f"{a}={sizes[a]}" if a in sizes and a.isalpha() else a for a in axes)
            fits = len(shape) == len(axes) and all(
                sizes.setdefault(a, n) == n > 0 for a, n in zip(axes, shape, strict=True)
            )
            require(fits, f"{name} must have shape [{expected}], not {shape}.")
        require(self.y.is_complex(), f"y must be complex, not {self.y.dtype}. Give I + jQ.")
        check_phases(self.ris_phases)
        check_data_power("data_power", self.data_power, sizes.get("K"))
        antennas = math.prod(check_arrays(vars(self), surfaces).get("bs_shape", [sizes["M"]]))
        require(antennas == sizes["M"], f"bs_shape has {antennas} antennas, but y has {sizes['M']}.")
        if self.wavelength is not None:
            check_number("wavelength", self.wavelength, 0, strict=True)
        if self.band is not None:
            require(self.bs_position is not None, "frequencies need bs_position [3] too, in metres.")


def _shared(array: Tensor, name: str) -> np.ndarray:
    is_place = name in ("ris_positions", "bs_position") and not array.is_complex()
    return (array.double() if is_place else array).numpy(force=True)


def _is_plain_array(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype in (np.float64, np.complex128) and value.flags.c_contiguous


def check_phases(phases: Tensor) -> None:
    """Real values are a one-bit RIS's signs, beside which zeros are padding. Angles and states look otherwise."""
    if phases.is_complex() or phases.is_meta:
        return
    phases = phases.double()
    require(
        bool(((phases.abs() == 1) | (phases == 0)).all()),
        "ris_phases must be the complex factors exp(j phase), not the phases themselves or numbered states.",
    )
    require(
        bool((phases == -1).any() or (phases == 1).all()),
        "ris_phases holds the states 0 and 1, but must hold what the elements multiply by: 1 - 2 * states for a "
        "one-bit RIS. If 0 means that an element is off, store the array as complex.",
    )


@dataclass(frozen=True, kw_only=True)
class MultiUserObservation(Observation):
    """What the BS has in stage 2. Its fields are the arrays of a capture, and each may be any array or sequence.

    y is [B, T, S, M] and `pilots` is [B, K, T, S]: codewords, or else on the scale of `codebook`. With `frequencies`,
    each run of as many subcarriers as the codebook has bands carries one codeword.
    """

    ris_bs_channel: Tensor  # H [B, R, M, N], true or estimated; or [B, R, S, M, N] on each subcarrier
    codebook: np.ndarray = field(default_factory=default_codebook)  # [K, C, S]
    user_region: np.ndarray | None = None  # [3, 2], for receivers that use it as a prior
    channel_error: Tensor | None = None  # [B, E, R, M, N]: H is off by these, weighted by real unit Gaussians
    clock_error: float | None = None  # the standard deviation of the users' clock offsets in seconds; None: unknown
    bs_anchor: bool = False  # the BS's array is calibrated, so that a direct line of sight may locate
    ris_position_error: float | None = None  # the standard deviation of `ris_positions` along each axis, in metres
    ris_angle_error_deg: float | None = None  # and that of each RIS's orientation, about each axis
    prior_positions: Tensor | None = None  # [B, K, 3], where the users are expected; NaN for one who is not
    prior_covariance: Tensor | None = None  # [B, K, 3, 3] in m^2, or [K, 3, 3] or [3, 3] for all frames

    def __post_init__(self) -> None:
        super().__post_init__()
        positions, covariance = self.prior_positions, self.prior_covariance
        if positions is not None and covariance is not None and covariance.shape in ((3, 3), (*positions.shape[1:], 3)):
            vars(self)["prior_covariance"] = covariance.expand(*positions.shape[:2], 3, 3)

    exact_fields: ClassVar = ("prior_positions",)

    def seen_from(self, origin: np.ndarray) -> Self:
        """With all positions measured from `origin` [3]. A `user_region` that lies elsewhere is left out."""
        region, prior = self.user_region, self.prior_positions
        region = None if region is None else region - origin[:, None]
        return self.replace(
            ris_positions=self.ris_positions - origin,
            bs_position=None if self.bs_position is None else self.bs_position - origin,
            user_region=region if region is not None and np.abs(region).min(1).max() < DISTANCES[1] else None,
            prior_positions=None if prior is None else prior.double() - torch.tensor(origin, device=prior.device),
        )

    @cached_property
    def anchors(self) -> Anchors:
        return Anchors.of(self, assumes_delays=self.ris_bs_channel.ndim == 4)

    @property
    def pose_modes(self) -> np.ndarray | None:
        """`pose_error` and the stated errors together [E, R, 10], if there are any."""
        modes = independent_modes(survey_spread(self), len(self.ris_positions))
        modes = modes if self.pose_error is None else np.concatenate([modes, self.pose_error])
        return modes if modes.any() else None

    def channel_by_subcarrier(self, channel: Tensor, axes: int = 4) -> Tensor:
        """H, or anything [..., R, M, N] of so many `axes`, with the lines of sight's delays if it lacks subcarriers."""
        if self.band is None or channel.ndim > axes:
            return channel
        factor = constant(self.band.factor(torch.tensor(straight_delays(self.bs, self.ris))), channel)
        return channel[..., None, :, :] * factor[..., None, None]

    def layout(self) -> dict[str, str]:
        own = {"codebook": "KCS" if self.frequencies is None else "KCF", "y": "BTSM", "pilots": "BKTS"}
        own |= self._axes_of("ris_bs_channel", "BRMN", "BRSMN") | self._axes_of("channel_error", "BERMN", "BERSMN")
        own |= {"prior_positions": "BK3", "prior_covariance": "BK33", "prior_llr": "BKTQ"}
        return own | super().layout() | {"user_region": "32", "frequencies": "S"}

    def check(self) -> None:
        if self.frequencies is None and self.y.ndim == 4 and self.codebook.ndim == 3:
            check_narrow(self.y.shape[2], self.codebook.shape[2])
        super().check()
        if check_flag("bs_anchor", self.bs_anchor):
            require(self.bs_position is not None, "bs_anchor needs bs_position [3] too, in metres.")
        if self.clock_error is not None:
            check_number("clock_error (in seconds)", self.clock_error, 0, MAX_CLOCK_ERROR)
        check_number("ris_position_error (in metres)", self.ris_position_error or 0, 0, MAX_POSITION_ERROR)
        check_number("ris_angle_error_deg", self.ris_angle_error_deg or 0, 0, MAX_ANGLE_ERROR)
        if self.band is not None:
            self.words  # noqa: B018
        if self.prior_llr is not None:
            _check_prior_llr(self.prior_llr, self.words.runs * (self.codebook.shape[1].bit_length() - 1))
        _check_prior_place(self.prior_positions, self.prior_covariance)

    @cached_property
    def words(self) -> Words:
        """Where the codewords lie."""
        return Words.of(self.pilots, self.codebook, is_wide=self.band is not None)


def _check_prior_llr(llr: Tensor, count: int) -> None:
    require(not llr.is_complex(), "prior_llr must be real: ln P(0) / P(1).")
    require(llr.shape[-1] == count, f"prior_llr must have {count} bits in each slot, not {llr.shape[-1]}.")


def _check_prior_place(positions: Tensor | None, covariance: Tensor | None) -> None:
    require((positions is None) == (covariance is None), "prior_positions and prior_covariance go together. Give both.")
    if positions is None or covariance is None or positions.is_meta:
        return
    require(
        not (positions.is_complex() or covariance.is_complex()), "prior_positions and prior_covariance must be real."
    )
    matrix, is_given = covariance.detach().to(positions.device, torch.float64), positions.isfinite().all(-1)
    is_symmetric = (matrix - matrix.mT).abs().amax((2, 3)) <= 1e-4 * matrix.abs().amax((2, 3))
    is_valid = is_symmetric & matrix.isfinite().all((2, 3)) & (torch.linalg.cholesky_ex(matrix)[1] == 0)
    if len(bad := (is_given & ~is_valid).nonzero()):
        raise InputError(
            f"prior_covariance{bad[0].tolist()} is not symmetric and positive definite. Give every axis a variance "
            "above zero, or set that user's prior_positions to NaN."
        )


def check_narrow(subcarriers: int, bands: int) -> None:
    require(
        subcarriers == bands or subcarriers % bands != 0,
        f"y has {subcarriers} subcarriers, but the codebook {bands} bands. For OFDM, give `frequencies` in Hz too.",
    )


@dataclass(frozen=True, kw_only=True)
class FixedSiteObservation(Observation):
    """What the BS has in stage 1. Its fields are the arrays of a capture: y is [B, T, M] and `pilots` is [B, T].

    With `frequencies` they are [B, T, S, M] and [B, T, S]: each subcarrier has a QPSK symbol of its own.
    """

    site_ris_channel: Tensor  # h_b0 [B, R, N]; with `frequencies` [B, R, S, N], its delays included
    bs_position: np.ndarray = field()  # [3]
    sector: tuple[float, float] = (-1.0, 1.0)  # what the paper's grids span

    @cached_property
    def words(self) -> Words:
        """Which subcarriers are used."""
        return Words.of(self.pilots[:, None], np.ones((1, 1, 1)), is_wide=self.band is not None)

    def layout(self) -> dict[str, str]:
        narrow = {"y": "BTM", "pilots": "BT", "site_ris_channel": "BRN"}
        wide = {"y": "BTSM", "pilots": "BTS", "site_ris_channel": "BRSN", "frequencies": "S"}
        return (narrow if self.frequencies is None else wide) | {"prior_llr": "BTQ"} | super().layout()

    def check(self) -> None:
        super().check()
        if self.prior_llr is not None:
            _check_prior_llr(self.prior_llr, 2 * self.pilots[0, 0].numel())


@dataclass(frozen=True, kw_only=True)
class Truth:
    """What really happened in simulated frames. No receiver sees it.

    In a wide band, H, `cascade` and `direct_channel` have an axis of subcarriers before that of the antennas.
    """

    ris_bs_channel: Tensor  # [B, R, M, N]
    ris_bs_paths: Paths | None  # None if H was given
    ris_phases: Tensor  # [B, R, T, N], with the elements' errors
    bits: Tensor  # [B, K, T, log2 C] or [B, T, 2]
    symbols: Tensor  # as sent, pilots included: [B, K, T, S] or [B, T]
    cascade: Tensor  # each sender's channel in each slot, its direct path included: [B, K, T, M] or [B, T, M]
    noise_var: Tensor  # N0 [B]
    received_power: Tensor  # [B], of the noiseless y, per antenna and band
    direct_channel: Tensor | None = None  # straight to the BS, in slot 0: [B, K, M] or [B, M]
    frequency_offset: Tensor | None = None  # in cycles per block: [B, K, R], or [B] for all the fixed site's paths
    element_gains: Tensor | None = None  # [B, R, N], by which the applied phases differ from the observation's
    element_response: Tensor | None = None  # [B, R, T, N], by which they differ as well if that depends on the phase


@dataclass(frozen=True, kw_only=True)
class MultiUserTruth(Truth):
    """With the users' positions and links."""

    positions: Tensor  # [B, K, 3]
    user_paths: Paths
    ris: Array  # as the receiver is told
    direct_offset: Tensor | None = None  # the frequency offset of each direct path [B, K]
    direct_paths: Paths | None = None  # [B, K, 1, Q], with gains that refer to the BS's centre
    clock_offset: Tensor | None = None  # [B, K], in seconds, in a wide band
    true_ris: Array | None = None  # where the RISs really hang, if not as told
    active: Tensor | None = None  # [B, K], who sent, unless all do. The others' `symbols` are zero.
    velocities: Tensor | None = None  # [B, K, 3] in m/s, of users who move

    @property
    def exact_fields(self) -> tuple[str, ...]:
        return () if origin_for(self.ris.centre) is None else ("positions",)
