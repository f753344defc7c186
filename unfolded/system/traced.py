"""Ray-traced channels, held as path lists in this project's angle convention."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class TracedScene:
    """Path 0 of a link is its line of sight, and zero gains are padding. Gains refer to the arrays' centres."""

    ris_bs_angles: np.ndarray  # [R, L, 3]
    ris_bs_gains: np.ndarray  # [R, L]
    user_positions: np.ndarray  # [U, 3]
    user_angles: np.ndarray  # [U, R, P, 2]
    user_gains: np.ndarray  # [U, R, P]
