"""How much care a batch of frames needs. It is decided once, from the block and its phases."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.receivers.illumination import same_configuration
from unfolded.shortcuts import possibly_any, surely_all
from unfolded.system.waveform.words import Words

# Beyond this, a slot is too small a part of the evidence to need leaving out or an exact weight of its own.
SHORT_BLOCK = 32
# Beyond this, different links' reflections are all but orthogonal, and need no joint fit.
COUPLED_BLOCK = 64
# Up to this, a frame takes so many rounds of so few samples that a table of cascades pays.
TINY_BLOCK = 8
# From this many `pilot_samples` on, a first search needs no help from the data.
STRONG_PILOTS = 200
# Each path of a link needs about this many slots.
SLOTS_PER_PATH = 4
# From this many slots on, reflections are sought in a residual of any size.
ANY_RESIDUAL = 22
# Directions that get an exact cascade under uneven phases: on the coarse grid of a long block, and on a fine one.
CANDIDATES, FINE_CANDIDATES = 24, 96
# Under even phases, the candidates times the slots. The fewer the slots, the more a single one can reorder them.
CANDIDATE_SLOTS, LEAST_CANDIDATES = 256, 16


@dataclass(frozen=True)
class Care:
    """A long block of random phases needs the least: its links are nearly orthogonal, and all directions alike."""

    slots: int  # T: with few of them, the directions' energies differ
    words: int  # that each user sends: T, or T G in a wide band
    is_sounding: bool  # one link and no data: nothing interferes, and no symbol can be wrong
    is_uneven: Tensor  # [B]: the phases favour some directions or repeat, so the search looks between its grid points
    any_uneven: bool
    all_uneven: bool
    repeats: Tensor  # [B]: in a sounding, the samples that share a configuration, and so the elements' errors; else 1
    needs_data: Tensor  # [B]: the pilots alone might not find the links
    is_sweep: Tensor  # [B]: a sounding of so few configurations that it can tell only one path and a static leak

    @classmethod
    def of(cls, words: Words, phases: Tensor, pilot_samples: Tensor, is_sounding: bool, is_uneven: Tensor) -> "Care":
        """`pilot_samples` [B] is the samples that H spans for each link, times the pilots' share of the power."""
        # Subcarriers do not repeat a sample: a delay tells them apart.
        slots, bands = phases.shape[2], words.bands if words.used is None else 1
        repeats = torch.ones_like(phases.real[:, 0, 0, 0])
        if is_sounding:
            repeats = (same_configuration(phases).sum(2).mean(1) * bands).clamp_min(1)
        is_sweep = is_sounding & (slots * bands <= SHORT_BLOCK * repeats)
        uneven, needs_data = (is_uneven, possibly_any(is_uneven), surely_all(is_uneven)), pilot_samples < STRONG_PILOTS
        return cls(slots, slots * words.runs, is_sounding, *uneven, repeats, needs_data | is_uneven, is_sweep)

    @property
    def is_short(self) -> bool:
        """Whether a wrong path and wrong symbols could confirm each other."""
        return self.words <= SHORT_BLOCK

    @property
    def has_few_slots(self) -> bool:
        return self.slots <= SHORT_BLOCK

    @property
    def weighs_exactly(self) -> bool:
        """Whether some frame needs each direction's own energy, and each sample's covariance over the antennas."""
        return self.has_few_slots or self.any_uneven

    @property
    def most_oversampling(self) -> float:
        """Of the search's grid. A long block has evidence to spare."""
        return math.inf if self.has_few_slots or self.is_sounding else 2

    @property
    def is_tiny(self) -> bool:
        """Whether every direction's cascade is computed once, and not a few of them in each round."""
        return self.words <= TINY_BLOCK

    def candidates(self, off_grid: bool) -> int:
        """How many directions of each link get an exact cascade."""
        if off_grid:
            return FINE_CANDIDATES if self.most_oversampling > 2 else CANDIDATES
        return max(CANDIDATE_SLOTS // self.slots, LEAST_CANDIDATES) if self.is_short else 0

    @property
    def most_paths(self) -> int:
        """That a link's slots can tell apart."""
        return max(self.words // SLOTS_PER_PATH, 3)

    @property
    def most_unexplained(self) -> float:
        """The share of y's power above which a very short block's residual is more likely mistakes than reflections."""
        return (self.words / ANY_RESIDUAL) ** 4

    @property
    def is_coupled(self) -> bool:
        """Whether the reflections of all links need a joint fit."""
        return self.words <= COUPLED_BLOCK
