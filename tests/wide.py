"""SPEC section 8 from the geometry alone, subcarrier by subcarrier. It shares no code with the package."""

import math

import torch

LIGHT = 299_792_458.0


def element_offsets(shape, wavelength):
    """[N, 3] in metres, of an array at half a wavelength whose indices run toward -y and -z."""
    first, second = torch.meshgrid(*(torch.arange(n, dtype=torch.float64) - (n - 1) / 2 for n in shape), indexing="ij")
    return wavelength / 2 * torch.stack([0 * first, -first, -second], -1).reshape(-1, 3)


def arriving(source, centre, offsets, frequencies, carrier, clock=0.0):
    """[S, N]: a plane wave from `source`, which sends late by `clock` metres."""
    way = source - centre
    distance = way.norm()
    phase = frequencies[:, None] * (offsets @ way / distance) - (frequencies - carrier)[:, None] * (distance + clock)
    return torch.exp(2j * math.pi * phase / LIGHT)


def noiseless(seen, truth, positions, clocks, gains, direct_gains=None):
    """y [T, S, M] of the first frame, for users at `positions` with `clocks` [K] in metres and `gains` [K, R]."""
    frequencies, wavelength = torch.tensor(seen.frequencies), LIGHT / seen.carrier
    on_ris, on_bs = element_offsets(seen.ris_shape, wavelength), element_offsets((seen.y.shape[-1], 1), wavelength)
    y = 0
    for user, (position, clock) in enumerate(zip(positions, clocks, strict=True)):
        cascade = 0
        for ris, centre in enumerate(torch.tensor(seen.ris_positions)):
            field = gains[user, ris] * arriving(position, centre, on_ris, frequencies, seen.carrier, clock)
            cascade = cascade + torch.einsum(
                "smn,tn,sn->tsm", truth.ris_bs_channel[0, ris], seen.ris_phases[0, ris], field
            )
        if direct_gains is not None:
            straight = arriving(position, torch.tensor(seen.bs_position), on_bs, frequencies, seen.carrier, clock)
            cascade = cascade + direct_gains[user] * straight
        y = y + truth.symbols[0, user, ..., None] * cascade
    return y
