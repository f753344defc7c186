"""The subcarriers of a wide band as one value: what a delay does to each, and which delays look alike.

Receivers and bounds lay a wide block out in *rows*: one for each slot and subcarrier, slot by slot. All samples of a
row share a channel. In a narrow band a row is a whole slot, since its bands all have the same one.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.support.errors import check_number, require
from unfolded.support.tensors import abs2, constant, epsilon, indices, one_if_zero
from unfolded.system.geometry.arrays import phasor
from unfolded.system.geometry.layout import numbers

SPEED_OF_LIGHT = 299_792_458.0
# In Hz. A carrier or a spacing below these was most likely given in another unit.
MIN_CARRIER, MIN_SUBCARRIER_SPACING = 1e8, 100.0
# By this share, a wavelength may differ from the carrier's.
WAVELENGTH_TOLERANCE = 0.01
# In spacings: how far a subcarrier may lie off the lattice, and the most that a band may span.
OFF_LATTICE, MAX_SPAN = 0.05, 2**17
# Points of the delays' search grid for each delay that the band resolves.
DELAY_OVERSAMPLING = 2
# Of a period: where nothing else settles a delay, it is taken to be at most this much before its earliest value.
EARLIEST = 0.05
# Entries of the largest tensor in one of `parts`. So many stay in the cache.
PART_ENTRIES = 2**19


class Band:
    """Subcarriers at `frequencies` [S] around a `carrier`, all in Hz. They may come in any order, and with gaps."""

    def __init__(self, frequencies: np.ndarray, carrier: float) -> None:
        self.frequencies, self.carrier = np.asarray(frequencies, float), carrier
        self.baseband = self.frequencies - carrier

    def __len__(self) -> int:
        return len(self.frequencies)

    def __getitem__(self, subcarriers: Any) -> "Band":
        return Band(self.frequencies[subcarriers], self.carrier)

    def part(self, subcarriers: slice) -> "Band":
        """Some of them, with delays in the same unit."""
        part = self[subcarriers]
        part.spacing = self.spacing
        return part

    @cached_property
    def spacing(self) -> float:
        """Of the coarsest lattice that holds every subcarrier."""
        above = np.sort(self.frequencies) - self.frequencies.min()
        gaps = np.diff(above)
        for parts in range(1, 17):
            spacing = above[-1] / (gaps / gaps.min() * parts).round().sum()
            if np.abs(above / spacing - (above / spacing).round()).max() < OFF_LATTICE:
                break
        return float(spacing)

    @cached_property
    def bins(self) -> np.ndarray:
        """Each subcarrier's place on that lattice [S]."""
        return ((self.frequencies - self.frequencies.min()) / self.spacing).round().astype(int)

    @property
    def period(self) -> float:
        """In seconds: delays that differ by this look alike."""
        return 1 / self.spacing

    @property
    def resolution(self) -> float:
        """In seconds: the change of a delay that makes a path look like another."""
        return 1 / (self.spacing * (int(self.bins.max()) + 1))

    def periods(self, is_sent: np.ndarray) -> np.ndarray:
        """[K], in seconds: delays that differ by this look alike to a user who sends where `is_sent` [K, S] says."""
        strides = [np.gcd.reduce(np.diff(self.bins[own]), initial=0) for own in is_sent]
        return 1 / (self.spacing * np.maximum(strides, 1))

    def scale(self, like: Tensor) -> Tensor:
        """Each frequency over the carrier [S]. An array is so much larger in wavelengths, and its beams squint."""
        return constant(self.frequencies / self.carrier, like)

    def factor(self, delays: Tensor) -> Tensor:
        """exp(-j 2 pi (f - carrier) tau) [..., S] for `delays` [...] in seconds."""
        # A wide band turns thousands of times, so whole turns are dropped in double precision.
        turns = delays.double()[..., None] * constant(self.baseband, delays.double())
        return phasor(-2 * math.pi * turns.frac().to(delays.dtype))

    @cached_property
    def turning(self) -> np.ndarray:
        """d phase / d (tau spacing) [S]. Fits take a delay in that unit, in which it lies within [0, 1]."""
        return -2 * math.pi * self.baseband / self.spacing

    def grid(self, like: Tensor) -> Tensor:
        """The delays [Q] that `loudest` tries, in seconds."""
        points = DELAY_OVERSAMPLING * (int(self.bins.max()) + 1)
        return constant(np.arange(points) / points / self.spacing, like)

    def _by_delay(self, values: Tensor) -> Tensor:
        """[..., S] to [..., Q]."""
        lattice = values.new_zeros(*values.shape[:-1], len(self.grid(values)))
        return torch.fft.ifft(lattice.index_copy(-1, indices(self.bins, values), values))

    def loudest(self, values: Tensor, count: int, period: Tensor) -> Tensor:
        """The delays [..., count], up to a `period` [..., 1], of the highest peaks of `values` [..., n, S]."""
        grid, size = self.grid(values), max(PART_ENTRIES * values.shape[-2] // values.numel(), 1)
        power = torch.stack([abs2(self._by_delay(some)).sum(-2) for some in values.split(size, -2)]).sum(0)
        # A parabola through the logarithm finds each peak between the grid's points.
        height = one_if_zero(power + epsilon(power) * power.detach().amax(-1, keepdim=True)).log()
        before, after = height.roll(1, -1), height.roll(-1, -1)
        is_peak = (height > before) & (height >= after)
        shift = is_peak * (after - before) / one_if_zero(2 * (2 * height - before - after))
        best = (power * (is_peak & (grid + grid[1] / 2 < period))).topk(min(count, len(grid))).indices
        return wrapped((grid + shift * grid[1]).gather(-1, best), period)


def by_chance(score: float, band: Band | None) -> float:
    """A `score` that chance seldom reaches among the directions, raised for the delays of any `band`."""
    return score if band is None else score + math.log(len(band))


def wrapped(values: Tensor, period: Tensor | float) -> Tensor:
    """The alias nearest zero."""
    return values - period * (values / period).round()


def parts(subcarriers: int, entries: int) -> list[slice]:
    """A few subcarriers at a time, where each takes so many `entries`."""
    size = max(PART_ENTRIES // entries, 8)
    return [slice(start, start + size) for start in range(0, subcarriers, size)]


def in_parts(compute: Callable[[slice], Tensor], subcarriers: int, entries: int, axis: int) -> Tensor:
    """`compute` for each of `parts`, joined along `axis`."""
    results = [compute(part) for part in parts(subcarriers, entries)]
    return results[0] if len(results) == 1 else torch.cat(results, axis)


def checked_band(frequencies: Any, carrier: Any, wavelength: float | None) -> Band:
    """From what a user gives. Beside a `carrier`, the `frequencies` may also be relative to it."""
    values = numbers("frequencies", frequencies, [(-1,)], "one for each subcarrier")
    if carrier is None:
        require(
            values.min() > values.max() / 2,
            "frequencies seem to be baseband. Give `carrier` in Hz as well, or add it to each of them.",
        )
        require(values.min() > MIN_CARRIER, f"frequencies must be in Hz, not {values[0]:g}. If in GHz, times 1e9.")
        carrier = (values.min() + values.max()) / 2
    carrier = check_number("carrier", carrier)
    require(carrier > MIN_CARRIER, f"carrier and frequencies must be in Hz, not {carrier:g}. If in GHz, times 1e9.")
    for unit, factor in (("GHz", 1e9), ("MHz", 1e6), ("kHz", 1e3)):
        is_in_unit = np.abs(values * factor / carrier - 1).max() < 0.25
        require(not is_in_unit, f"frequencies seem to be in {unit}, but must be in Hz. Multiply them by {factor:g}.")
    values = values + carrier * (np.abs(values).max() < carrier / 4)
    require(
        np.abs(values / carrier - 1).max() < 0.5,
        f"frequencies must lie around the carrier of {carrier:g} Hz, not at {values[0]:g}. Give both in Hz.",
    )
    require(
        wavelength is None or abs(wavelength * carrier / SPEED_OF_LIGHT - 1) < WAVELENGTH_TOLERANCE,
        f"wavelength is {wavelength} m, but the carrier's is {SPEED_OF_LIGHT / carrier:.5g} m. Correct one of them.",
    )
    gap = np.diff(np.sort(values)).min(initial=math.inf)
    require(gap >= MIN_SUBCARRIER_SPACING, f"frequencies must be in Hz and all differ, but two are {gap:g} Hz apart.")
    band = Band(values, carrier)
    require(len(band) == 1 or band.bins.max() < MAX_SPAN, f"frequencies must span under {MAX_SPAN} of their spacing.")
    return band
