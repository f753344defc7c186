"""From Sionna RT's `Paths` to a path list. It only reads the objects that it is given, so it does not import Sionna."""

from pathlib import Path
from typing import Any

import numpy as np

from unfolded.data.arrays import write_arrays
from unfolded.data.sight_lines import with_sight_first, with_sights_first
from unfolded.support.errors import notify, require


def save_sionna_paths(path: str | Path, paths: Any, overwrite: bool = False, direct: Any = None) -> None:
    """Writes the path list of one `PathSolver` call, as .npz or .mat.

    The RISs are the transmitters. The first receiver is the BS and the others are the users; reciprocity gives the
    uplink. Trace with single isotropic antennas. `direct` is a second call's result, with the BS as the only
    transmitter and the same users as the receivers. The scene's wavelength is saved too. Where a line of sight is
    blocked, path 0 has zero gain.
    """
    gains, at_ris, at_receiver, delays = _sorted_paths(paths)
    ris_positions, receivers = (np.array(points, float).T for points in (paths.sources, paths.targets))
    require(len(receivers) > 1, "Add the BS as the first receiver, and then the users.")
    arrays = {
        "bs_position": receivers[0],
        "ris_positions": ris_positions,
        "user_positions": receivers[1:],
        "ris_bs_gain": gains[:, 0],
        "ris_bs_dir_ris": at_ris[:, 0],
        "ris_bs_dir_bs": at_receiver[:, 0],
        "user_ris_gain": gains[:, 1:],
        "user_ris_dir_ris": at_ris[:, 1:],
        "ris_bs_delay": delays[:, 0],
        "user_ris_delay": delays[:, 1:],
    }
    arrays = with_sights_first(arrays)
    if (wavelength := _wavelength(paths)) is None:
        notify("These paths do not tell their wavelength, so the list has none. Set scenario.wavelength.")
    else:
        arrays["wavelength"] = np.array(wavelength)
    if direct is not None:
        require(_wavelength(direct) in (wavelength, None), "direct was traced at another frequency. Use the same one.")
        gains, at_bs, _, delays = _sorted_paths(direct)
        require(
            gains.shape[:2] == (1, len(receivers) - 1), "direct needs the BS as its transmitter, and the same users."
        )
        arrays |= {"user_bs_gain": gains[0], "user_bs_dir_bs": at_bs[0], "user_bs_delay": delays[0]}
        if hasattr(direct, "sources"):
            bs, users = (np.array(points, float).T for points in (direct.sources, direct.targets))
            arrays |= with_sight_first(arrays, "user_bs", bs[0], users)
    write_arrays(Path(path), arrays, overwrite)


def _wavelength(paths: Any) -> float | None:
    """`Paths` keeps its scene's, though under a private name."""
    found = getattr(paths, "_wavelength", None)
    return None if found is None else float(np.array(found).item())


def _sorted_paths(paths: Any) -> tuple[np.ndarray, ...]:
    """Gains [transmitter, receiver, path], unit vectors along each path from either end, and delays, by delay."""
    require(paths.synthetic_array, "Trace with synthetic_array=True, so that each device is one point.")
    gains = paths.cir(normalize_delays=False, out_type="numpy")[0][..., 0]
    require(gains.shape[1] == gains.shape[3] == 1, "Trace with one antenna at each device, and one polarisation.")
    gains = gains[:, 0, :, 0].swapaxes(0, 1)
    delays = np.where(gains != 0, np.array(paths.tau).swapaxes(0, 1), np.inf)
    order = np.argsort(delays, -1)[..., : max(np.isfinite(delays).sum(-1).max(), 1)]
    gains, delays = (np.take_along_axis(x, order, -1) for x in (gains, np.nan_to_num(delays, posinf=0.0)))

    def directions(theta: Any, phi: Any) -> np.ndarray:
        theta, phi = (np.take_along_axis(np.array(x, float).swapaxes(0, 1), order, -1) for x in (theta, phi))
        unit = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)
        return unit * (gains != 0)[..., None]

    return gains, directions(paths.theta_t, paths.phi_t), directions(paths.theta_r, paths.phi_r), delays
