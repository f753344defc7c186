"""Puts each link's line of sight first in a path list, where the bounds and the spherical wavefronts expect it."""

from collections.abc import Mapping

import numpy as np

from unfolded.support.errors import notify
from unfolded.system.waveform.band import SPEED_OF_LIGHT

# In radians: how far a path may leave the straight line between its ends and still be the line of sight.
# Directions that were rounded to three decimals stay within it.
MAX_DEVIATION = 2e-3
# Of a coordinate, where a tracer works in single precision.
_ROUNDING = 4 * float(np.finfo(np.float32).eps)


def with_sight_first(
    arrays: Mapping[str, np.ndarray], link: str, starts: np.ndarray, ends: np.ndarray
) -> dict[str, np.ndarray]:
    """The arrays of `link`, which leaves the points `starts` for `ends`. Both broadcast to [..., 3].

    A blocked line of sight becomes a path of zero gain, so that no reflection is taken for it.
    """
    own = {name: x for name, x in arrays.items() if name.startswith(f"{link}_")}
    gains, leaving = own[f"{link}_gain"], f"{link}_dir_{'bs' if link == 'user_bs' else 'ris'}"
    way = np.broadcast_to(ends - starts, (*gains.shape[:-1], 3))
    length = np.linalg.norm(way, axis=-1, keepdims=True).clip(1e-12)
    straight = way / length
    deviation = np.where(gains != 0, np.linalg.norm(own[leaving] - straight[..., None, :], axis=-1), np.inf)
    is_straight = deviation <= MAX_DEVIATION + _ROUNDING * max(np.abs(starts).max(), np.abs(ends).max()) / length
    if (delays := own.get(f"{link}_delay")) is not None:
        # A wave that passes the far end and comes back off a wall leaves in the same direction, but takes longer.
        deviation = deviation + delays * SPEED_OF_LIGHT / length
    is_blocked = ~is_straight.any(-1)
    needs_room = is_blocked & (gains[..., 0] != 0)
    # Without delays, the order of the list decides between two straight paths.
    sight = np.where(is_straight, deviation if delays is not None else 0, np.inf).argmin(-1)
    if not (needs_room.any() or sight.any()):
        return own

    count, axis = gains.shape[-1], gains.ndim - 1
    if needs_room.any():
        notify(
            f"{needs_room.sum()} of the {is_blocked.size} links in {link}_gain have no line of sight, so their "
            "path 0 is given zero gain. If they should have one, check the positions and the directions."
        )
        blocked = {f"{link}_gain": 0 * length[..., 0], f"{link}_delay": length[..., 0] / SPEED_OF_LIGHT}
        blocked |= {f"{link}_dir_bs": -straight, leaving: straight}
        for name, x in own.items():
            is_added = needs_room.reshape(needs_room.shape + (1,) * (x.ndim - gains.ndim))
            own[name] = np.concatenate([x, np.expand_dims(blocked[name] * is_added, axis)], axis)
        sight, count = np.where(needs_room, count, sight), count + 1
    order = np.argsort(np.arange(count) != sight[..., None], -1, kind="stable")
    return {
        name: np.take_along_axis(x, order if x.ndim == gains.ndim else order[..., None], axis)
        for name, x in own.items()
    }


def with_sights_first(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A whole path list."""
    bs, ris, users = (arrays[name] for name in ("bs_position", "ris_positions", "user_positions"))
    found = {**arrays, **with_sight_first(arrays, "ris_bs", ris, bs)}
    found |= with_sight_first(arrays, "user_ris", ris[:, None], users)
    return found | (with_sight_first(arrays, "user_bs", bs, users) if "user_bs_gain" in arrays else {})
