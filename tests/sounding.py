"""A testbed's capture, built from SPEC section 5 alone: one 16 x 16 one-bit RIS, one antenna and 11 steered beams."""

import numpy as np

SPACING, SIDE, BEAMS = 0.36, 16, 11
OFFSETS = SPACING * np.stack(np.divmod(np.arange(SIDE * SIDE), SIDE)) - SPACING * (SIDE - 1) / 2


def wave(angles):
    along = np.exp(2j * np.pi * angles[..., None] * OFFSETS[1, :SIDE])  # [..., 2, SIDE]
    return (along[..., 0, :, None] * along[..., 1, None, :]).reshape(*angles.shape[:-1], -1)


def sounding(
    frames, seed=0, feed=(-0.4, 0.2), sweep=(-10, 60), heights=0.0, leak_db=-5, snr_db=30, feed_distance=None, beyond=0
):
    """The capture's arrays and the true angles [B, 2]. Levels are relative to a beam's peak.

    The beams sweep `sweep` degrees in azimuth, and users stand up to `beyond` outside it. `heights` is the range of
    v for both. `feed_distance` is in wavelengths, for an antenna near the RIS.
    """
    rng = np.random.default_rng(seed)
    channel = wave(np.array(feed))
    if feed_distance:
        place = feed_distance * np.array([*feed, np.sqrt(1 - np.square(feed).sum())])
        channel = np.exp(-2j * np.pi * np.linalg.norm(place[:, None] - np.vstack([OFFSETS, 0 * OFFSETS[0]]), axis=0))
    beams = np.stack([np.sin(np.radians(np.linspace(*sweep, BEAMS))), heights * (-1) ** np.arange(BEAMS) / 2], -1)
    phases = np.where((channel * wave(beams) * np.exp(0.3j)).real > 0, 1.0, -1.0) + 0j
    angles = np.stack(
        [
            np.sin(np.radians(rng.uniform(sweep[0] - beyond, sweep[1] + beyond, frames))),
            heights * rng.uniform(-1, 1, frames),
        ],
        -1,
    )
    errors = np.exp(1j * np.radians(10) * rng.standard_normal((frames, SIDE * SIDE)))
    peak = 2 / np.pi * SIDE * SIDE
    turn, leak = np.exp(2j * np.pi * rng.random((2, frames, 1)))
    noise = rng.standard_normal((frames, BEAMS, 2)) @ [1, 1j] / np.sqrt(2)
    y = turn * (wave(angles) * errors * channel) @ phases.T + peak * (
        10 ** (leak_db / 20) * leak + 10 ** (-snr_db / 20) * noise
    )
    capture = {
        "y": y[:, :, None, None],
        "pilots": np.ones((frames, 1, BEAMS, 1), complex),
        "codebook": np.array([[[1], [-1]]], complex),
        "ris_bs_channel": np.tile(channel, (frames, 1, 1, 1)),
        "ris_phases": np.tile(phases, (frames, 1, 1, 1)),
        "ris_positions": np.zeros((1, 3)),
        "ris_shape": np.array([SIDE, SIDE]),
        "ris_spacing": SPACING,
        "data_power": 0.0,
    }
    return capture, angles


def matched_filter(capture, heights=np.linspace(-1, 1, 101), without_mean=True):  # noqa: B008
    """The visible direction [B, 2] whose normalised pattern best matches y, after taking out the static leak."""
    points = np.stack(np.meshgrid(np.linspace(-1, 1, 401), heights), -1).reshape(-1, 2)
    points = points[np.square(points).sum(-1) <= 1]
    patterns = (wave(points) * capture["ris_bs_channel"][0, 0, 0]) @ capture["ris_phases"][0, 0].T
    y = capture["y"][:, :, 0, 0]
    if without_mean:
        patterns, y = (x - x.mean(1, keepdims=True) for x in (patterns, y))
    norms = np.linalg.norm(patterns, axis=1)
    return points[(np.abs(y @ patterns.conj().T) / (norms + 1e-6 * norms.max())).argmax(1)]


CARRIER, FREQUENCIES, LIGHT = 5.3e9, 5.3e9 + np.linspace(-100e6, 100e6, 41), 299_792_458
TO_ANTENNA = 3.0


def wide_sounding(frames, seed=0, unexplained=0.25, leak_db=0, **options):
    """The same over 41 frequencies: the capture, the true angles, and the user's distance from the RIS [B].

    Of the power that changes with the beam, the share `unexplained` is the room's echoes and noise, half each.
    """
    capture, angles = sounding(frames, seed, leak_db=-300, snr_db=300, **options)
    rng = np.random.default_rng([seed, 1])

    def normal(*shape):
        return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)

    def delayed(metres):
        return np.exp(-2j * np.pi * (FREQUENCIES - CARRIER) * metres[..., None] / LIGHT)

    def varying(y):
        return y / np.sqrt(np.var(y, axis=1).mean(1))[:, None, None]

    distance = rng.uniform(5, 20, frames)
    signal = capture["y"][:, :, 0] * delayed(distance + TO_ANTENNA)[:, None]
    patterns = (wave(rng.uniform(-0.7, 0.7, (frames, 12, 2))) * capture["ris_bs_channel"][0, 0, 0]) @ capture[
        "ris_phases"
    ][0, 0].T
    later = delayed(distance[:, None] + TO_ANTENNA + rng.uniform(1, 25, (frames, 12)))
    echoes = (patterns * normal(frames, 12, 1)).swapaxes(1, 2) @ later
    leak = (normal(frames, 3, 1) * delayed(rng.uniform(3, 30, (frames, 3)))).sum(1, keepdims=True)
    rest = np.sqrt(unexplained / 2) * (varying(echoes) + normal(*signal.shape))
    y = np.sqrt(1 - unexplained) * varying(signal) + rest + 10 ** (leak_db / 20) * leak
    wide = {
        "frequencies": FREQUENCIES,
        "carrier": CARRIER,
        "bs_position": capture["ris_positions"][0] + [TO_ANTENNA, 0, 0],
    }
    return capture | wide | {"y": y[..., None], "pilots": np.ones((frames, 1, *y.shape[1:]), complex)}, angles, distance


def wide_matched_filter(capture, heights=np.linspace(-1, 1, 101)):  # noqa: B008
    """The direction [B, 2] and the distance [B] that best match y, once the static leak is taken out."""
    metres = np.arange(0, 60, 0.02)
    y = capture["y"][..., 0] - capture["y"][..., 0].mean(1, keepdims=True)
    by_delay = y @ np.exp(2j * np.pi * np.outer(FREQUENCIES - CARRIER, metres + TO_ANTENNA) / LIGHT)
    best = np.square(np.abs(by_delay)).sum(1).argmax(1)
    at_best = np.take_along_axis(by_delay, best[:, None, None], 2)
    return matched_filter(capture | {"y": at_best[..., None]}, heights), metres[best]
