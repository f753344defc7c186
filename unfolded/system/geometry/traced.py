"""Ray-traced channels, held as path lists."""

from dataclasses import dataclass

import numpy as np
import torch

from unfolded.system.geometry.arrays import Array


@dataclass(frozen=True, eq=False)
class TracedScene:
    """Path 0 of a link is its line of sight, and zero gains are padding. Gains refer to the arrays' centres.

    Directions are unit vectors that point from an array along the path, so they hold for any array at that place.
    """

    ris_bs_gain: np.ndarray  # [R, L]
    ris_bs_dir_ris: np.ndarray  # [R, L, 3]
    ris_bs_dir_bs: np.ndarray  # [R, L, 3]
    user_positions: np.ndarray  # [U, 3]
    user_ris_gain: np.ndarray  # [R, U, P]
    user_ris_dir_ris: np.ndarray  # [R, U, P, 3]
    user_bs_gain: np.ndarray | None = None  # [U, Q]
    user_bs_dir_bs: np.ndarray | None = None  # [U, Q, 3]
    # In seconds, each of its gain's shape. Only a wide band needs them.
    ris_bs_delay: np.ndarray | None = None
    user_ris_delay: np.ndarray | None = None
    user_bs_delay: np.ndarray | None = None

    def gains_in_front(self, link: str, ris: Array) -> np.ndarray:
        """Of `link`, "ris_bs" or "user_ris", with zeros for the paths that meet their RIS from behind."""
        gains, directions = getattr(self, f"{link}_gain"), torch.tensor(getattr(self, f"{link}_dir_ris"))
        return gains * ris[:, *[None] * (gains.ndim - 1)].faces(directions).numpy()
