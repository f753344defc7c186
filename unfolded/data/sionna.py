"""From Sionna RT's `Paths` to a path list. It only reads the objects that it is given, so it does not import Sionna."""

from pathlib import Path
from typing import Any

import numpy as np

from unfolded.data.arrays import write_arrays
from unfolded.errors import require


def save_sionna_paths(path: str | Path, paths: Any, overwrite: bool = False) -> None:
    """Writes the path list of one `PathSolver` call, as .npz or .mat.

    The RISs are the transmitters. The first receiver is the BS and the others are the users; reciprocity gives the
    uplink. Trace with single isotropic antennas, in coordinates in which the RISs face +x.
    """
    require(paths.synthetic_array, "Trace with synthetic_array=True, so that each device is one point.")
    gains = paths.cir(normalize_delays=False, out_type="numpy")[0][..., 0]
    require(gains.shape[1] == gains.shape[3] == 1, "Trace with one antenna at each device, and one polarisation.")
    require(len(gains) > 1, "Add the BS as the first receiver, and then the users.")
    gains = gains[:, 0, :, 0].swapaxes(0, 1)
    delays = np.where(gains != 0, np.array(paths.tau).swapaxes(0, 1), np.inf)
    # The line of sight is the shortest path.
    order = np.argsort(delays, -1)[..., : max(np.isfinite(delays).sum(-1).max(), 1)]
    gains = np.take_along_axis(gains, order, -1)

    def directions(theta: Any, phi: Any) -> np.ndarray:
        theta, phi = (np.take_along_axis(np.array(x, float).swapaxes(0, 1), order, -1) for x in (theta, phi))
        unit = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)
        return unit * (gains != 0)[..., None]

    at_ris, at_receiver = directions(paths.theta_t, paths.phi_t), directions(paths.theta_r, paths.phi_r)
    ris_positions, receivers = (np.array(points, float).T for points in (paths.sources, paths.targets))
    arrays = {
        "bs_position": receivers[0],
        "ris_positions": ris_positions,
        "user_positions": receivers[1:],
        "ris_bs_gain": gains[:, 0],
        "ris_bs_dir_ris": at_ris[:, 0],
        "ris_bs_dir_bs": at_receiver[:, 0],
        "user_ris_gain": gains[:, 1:],
        "user_ris_dir_ris": at_ris[:, 1:],
    }
    write_arrays(Path(path), arrays, overwrite)
