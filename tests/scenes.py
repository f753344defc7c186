"""Scenes with mirror walls, by the method of images, in the format of a ray tracer's path list."""

import itertools

import numpy as np

RIS, BS = np.array([[-30.0, 28, 21], [-20, 30, 20]]), np.zeros(3)


def mirror_scene(walls, users=60, seed=0):
    """`walls` are (axis, position, reflection amplitude). Paths bounce off at most two of them."""
    rng = np.random.default_rng(seed)
    places = rng.uniform([10, 5, 0], [30, 25, 20], (users, 3))

    def trace(points):
        gains, at_ris, at_point, delays = [], [], [], []
        for hit in (chosen for count in range(3) for chosen in itertools.combinations(walls, count)):
            images, flip, amplitude = points.copy(), np.ones(3), 1.0
            for axis, position, loss in hit:
                images[:, axis], flip[axis], amplitude = 2 * position - images[:, axis], -flip[axis], -loss * amplitude
            offset = images - RIS[:, None]
            distance = np.linalg.norm(offset, axis=-1, keepdims=True)
            gains.append(amplitude * np.exp(-2j * np.pi * distance[..., 0] / 0.0107) / distance[..., 0])
            at_ris.append(offset / distance)
            at_point.append(-flip * offset / distance)
            delays.append(distance[..., 0] / 299_792_458)
        return (np.stack(x, 2) for x in (gains, at_ris, at_point, delays))

    bs_gain, bs_at_ris, at_bs, bs_delay = trace(BS[None])
    user_gain, user_at_ris, _, user_delay = trace(places)
    return {
        "bs_position": BS,
        "ris_positions": RIS,
        "user_positions": places,
        "ris_bs_gain": bs_gain[:, 0],
        "ris_bs_dir_ris": bs_at_ris[:, 0],
        "ris_bs_dir_bs": at_bs[:, 0],
        "user_ris_gain": user_gain,
        "user_ris_dir_ris": user_at_ris,
        "ris_bs_delay": bs_delay[:, 0],
        "user_ris_delay": user_delay,
    }


GROUND = (2, -1.5, 0.2)
FACADE = [(1, 33, 0.73), GROUND, (1, -25, 0.3)]
# 11 and 16 paths a link, of which `refined` fits at most 8.
FOUR_WALLS = [(1, 35, 0.6), (2, -2.0, 0.25), (1, -20, 0.35), (0, 55, 0.3)]
HALL = [(1, 34, 0.45), (2, -1.5, 0.2), (1, -30, 0.4), (0, 48, 0.3), (2, 36, 0.3)]
# The ground and a wall are so near that the line of sight can split, or be taken for its reflection.
NEAR_WALLS = [(2, -0.5, 0.8), (1, 4, 0.7), (0, 33, 0.2)]
