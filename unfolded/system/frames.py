"""What a receiver sees and, apart from it, what really happened.

Every tensor leads with the frame axis. What all frames share is a number or a NumPy array.
"""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from unfolded.errors import require
from unfolded.system.channels import Paths
from unfolded.system.modulation import data_shares, default_codebook
from unfolded.system.scenario import check_data_power


@dataclass(frozen=True, kw_only=True)
class Observation:
    y: Tensor
    pilots: Tensor  # before the power split
    ris_phases: Tensor  # theta [B, R, T, N]
    ris_positions: np.ndarray  # [R, 3]
    ris_shape: tuple[int, int]
    data_power: float  # xi
    noise_var: Tensor | None = None  # N0 [B], if the receiver is told
    pilot_slots: int = 0  # if above 0, pilots fill this many first slots and data the rest, whatever data_power is

    @property
    def data_shares(self) -> np.ndarray:
        """xi in each slot [T]."""
        return data_shares(self.y.shape[1], self.data_power, self.pilot_slots)

    def layout(self) -> dict[str, str]:
        """The axes of each array, one letter or digit an axis."""
        return {"ris_positions": "R3", "ris_phases": "BRTN", "noise_var": "B"}

    def check(self) -> None:
        check_data_power("data_power", self.data_power)
        sizes = {"2": 2, "3": 3, "N": self.ris_shape[0] * self.ris_shape[1]}
        for name, axes in self.layout().items():
            if (array := getattr(self, name)) is None:
                continue
            shape = list(np.shape(array))
            expected = ", ".join(f"{a}={sizes[a]}" if a in sizes and a.isalpha() else a for a in axes)
            fits = len(shape) == len(axes) and all(
                sizes.setdefault(a, n) == n > 0 for a, n in zip(axes, shape, strict=True)
            )
            require(fits, f"{name} must have shape [{expected}], not {shape}.")
        require(self.y.is_complex(), f"y must be complex, not {self.y.dtype}.")


@dataclass(frozen=True, kw_only=True)
class MultiUserObservation(Observation):
    """y is [B, T, S, M] and `pilots` is [B, K, T, S], on the scale of `codebook`."""

    ris_bs_channel: Tensor  # H [B, R, M, N], true or estimated
    codebook: np.ndarray = field(default_factory=default_codebook)  # [K, C, S]
    user_region: np.ndarray | None = None  # [3, 2], for receivers that use it as a prior
    channel_error: Tensor | None = None  # [B, E, R, M, N]: H is off by these, weighted by real unit Gaussians

    def layout(self) -> dict[str, str]:
        own = {"codebook": "KCS", "y": "BTSM", "pilots": "BKTS", "ris_bs_channel": "BRMN", "channel_error": "BERMN"}
        return own | super().layout() | {"user_region": "32"}


@dataclass(frozen=True, kw_only=True)
class FixedSiteObservation(Observation):
    """y is [B, T, M] and `pilots` is [B, T]."""

    site_ris_channel: Tensor  # h_b0 [B, R, N]
    bs_position: np.ndarray  # [3]
    sector: tuple[float, float] = (-1.0, 1.0)  # what the paper's grids span

    def layout(self) -> dict[str, str]:
        return {"y": "BTM", "pilots": "BT", "site_ris_channel": "BRN", "bs_position": "3"} | super().layout()


@dataclass(frozen=True, kw_only=True)
class Truth:
    ris_bs_channel: Tensor  # [B, R, M, N]
    ris_bs_paths: Paths
    ris_phases: Tensor  # [B, R, T, N], with the elements' errors
    bits: Tensor  # [B, K, T, log2 C] or [B, T, 2]
    symbols: Tensor  # as sent, pilots included: [B, K, T, S] or [B, T]
    cascade: Tensor  # each sender's channel in each slot: [B, K, T, M] or [B, T, M]
    noise_var: Tensor  # N0 [B]
    received_power: Tensor  # [B], of the noiseless y, per antenna and band


@dataclass(frozen=True, kw_only=True)
class MultiUserTruth(Truth):
    positions: Tensor  # [B, K, 3]
    user_paths: Paths
