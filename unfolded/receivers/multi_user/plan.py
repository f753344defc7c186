"""How a batch of frames is received. It is decided once, from the block's length and its phases.

A long block of random phases allows every shortcut: its links are nearly orthogonal, and all directions are alike.
Only this file knows which lengths count as short. The stages read its decisions.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded.receivers.illumination import same_configuration
from unfolded.receivers.memory import Sizes
from unfolded.support.shortcuts import possibly_any, surely_all
from unfolded.system.waveform.words import Words

# Up to this, wrong paths of the others can take up a user's whole signal.
SHORTEST_BLOCK = 4
# Up to this, a frame takes many rounds of very few samples.
TINY_BLOCK = 8
# Beyond this, a slot is too small a part of the evidence to need leaving out or an exact weight of its own.
SHORT_BLOCK = 32
# Beyond this, different links' reflections are all but orthogonal, and need no joint fit.
COUPLED_BLOCK = 64
# From this many samples of a link's pilots on, a first search needs no help from the data.
STRONG_PILOTS = 200
# Each path of a link needs about this many slots.
SLOTS_PER_PATH = 4
# From this many slots on, reflections are sought in a residual of any size.
ANY_RESIDUAL = 22
# The cell scorer's directions that get an exact cascade: on the coarse grid of a long block, and on a fine one.
CANDIDATES, FINE_CANDIDATES = 24, 96
# The grid scorer's, times the slots. The fewer the slots, the more a single one can reorder them.
CANDIDATE_SLOTS, LEAST_CANDIDATES = 256, 16
# Of a direct path's polynomial: the most terms, and the samples that each fitted number needs for a first and for more.
# Ten terms suit paths that differ by a cycle per block, 100 dB above the noise. A wide band fits each subcarrier apart.
NARROW_TERMS, WIDE_TERMS = (10, 2, 4), (4, 1.3, 2)
# Each term beyond the second needs this many slots, or a wrong symbol at the block's edge would be fitted too.
SLOTS_PER_TERM = 16


@dataclass(frozen=True)
class Plan:
    slots: int  # T
    words: int  # that each user sends: T, or T G in a wide band
    is_sounding: bool  # one link and no data: nothing interferes, and no symbol can be wrong
    repeats: Tensor  # [B]: in a sounding, the samples that share a configuration, and so the elements' errors; else 1
    is_sweep: Tensor  # [B]: a sounding of so few configurations that it can tell only one path and a static leak
    is_uneven: Tensor  # [B]: the phases favour some directions, or repeat
    any_uneven: bool
    by_region: Tensor | None  # [B]: power through the phases is reckoned as it would come from the users' region
    needs_data: Tensor  # [B]: the pilots alone might not find the links

    scores_cells: Tensor  # [B]: the search looks between its grid points
    candidates: dict[str, int]  # for each scorer that some frame uses: the directions that get an exact cascade
    max_oversampling: float  # of the search's grid
    slot_energies: bool  # some frame needs each direction's own energy in each slot
    grid_energies: bool  # the grid scorer uses them too
    tabulates: bool  # every direction's cascade is computed once, and not a few of them in each round
    focuses: bool  # the search tries spherical waves
    silence_needs_fit: bool  # only an explained frame can show that a user is silent

    leave_one_out: bool  # wrong paths and wrong symbols could confirm each other, and fit much of the residual
    full_weights: Tensor | bool  # [B]: each sample gets its covariance over the antennas, and not just the diagonal
    joint_paths: bool  # all paths of all links are fitted together, and a reflection can change a symbol
    exact_grams: bool  # a link's Gram matrix over the elements is needed, even under even phases
    seeks_peaks: bool  # a look for a peak in the residual comes before the search for reflections
    max_paths: int  # that a link's slots can tell apart
    max_unexplained: float  # the share of y's power above which a residual is more likely mistakes than reflections
    max_direct_terms: int
    direct_trust: float | None  # the weight of a direct path's evidence where the RISs reach; None trusts it fully
    frees_offsets: bool  # for users with a prior, although no offset shows

    @classmethod
    def of(
        cls,
        words: Words,
        y: Tensor,
        phases: Tensor,
        rank: Tensor,
        shares: np.ndarray,
        is_uneven: Tensor,
        has_region: bool,
        cell_slots: int,
    ) -> "Plan":
        """`y` is in rows. `shares` are the users' shares of power on data, and `rank` [B] is that of H."""
        users = len(shares)
        surfaces = phases.shape[1]
        slots = phases.shape[2]
        count = slots * words.runs
        samples = y.shape[1] * y.shape[2]
        is_narrow = words.used is None
        is_short = count <= SHORT_BLOCK
        has_few_slots = slots <= SHORT_BLOCK
        is_sounding = users == surfaces == 1 and not shares.any()
        repeats = torch.ones_like(y.real[:, 0, 0, 0])
        if is_sounding:
            # The bands of a row repeat a sample. Subcarriers do not, since a delay tells them apart.
            repeats = (same_configuration(phases).sum(2).mean(1) * y.shape[2]).clamp_min(1)
        # A lone user's short block has too few samples for any phases to look random.
        is_uneven = is_uneven | (users == 1 and has_few_slots)
        needs_data = is_uneven | (rank * (samples * (1 - shares.max()) / (users * surfaces)) < STRONG_PILOTS)
        any_uneven = possibly_any(is_uneven)
        by_region = None
        if has_region and is_narrow and any_uneven and not is_sounding:
            by_region = is_uneven
            if is_short:
                # Within the region such phases are as good as random, and the grid has its exact energies.
                is_uneven = torch.zeros_like(is_uneven)
                any_uneven = False

        is_fine = has_few_slots or is_sounding
        candidates = {}
        if slots > cell_slots and not (any_uneven and surely_all(is_uneven)):
            candidates["grid"] = max(CANDIDATE_SLOTS // slots, LEAST_CANDIDATES) if is_short else 0
        if slots <= cell_slots or any_uneven:
            candidates["cells"] = FINE_CANDIDATES if is_fine else CANDIDATES
        most, least, ample = NARROW_TERMS if is_narrow else WIDE_TERMS
        each = samples / int(words.is_sent.sum())  # samples for each number that a static direct path has
        terms = max(1, min(most, max(slots // SLOTS_PER_TERM, 2), slots // 3, int(each / ample)))
        return cls(
            slots=slots,
            words=count,
            is_sounding=is_sounding,
            repeats=repeats,
            is_sweep=is_sounding & (slots * y.shape[2] <= SHORT_BLOCK * repeats),
            is_uneven=is_uneven,
            any_uneven=any_uneven,
            by_region=by_region,
            needs_data=needs_data,
            scores_cells=is_uneven | (slots <= cell_slots),
            candidates=candidates,
            max_oversampling=math.inf if is_fine else 2,
            slot_energies=has_few_slots or "cells" in candidates,
            grid_energies=has_few_slots,
            tabulates=count <= TINY_BLOCK and "grid" in candidates,
            focuses=not is_short,
            silence_needs_fit=count <= SHORTEST_BLOCK,
            leave_one_out=is_short,
            full_weights=is_narrow and (is_short or (any_uneven and is_uneven)),
            joint_paths=count <= COUPLED_BLOCK,
            exact_grams=slots <= COUPLED_BLOCK,
            seeks_peaks=count > TINY_BLOCK,
            max_paths=max(count // SLOTS_PER_PATH, 3),
            max_unexplained=(count / ANY_RESIDUAL) ** 4,
            max_direct_terms=terms if each >= least else 0,
            direct_trust=count / SHORT_BLOCK if is_short and not is_sounding else None,
            frees_offsets=count <= TINY_BLOCK,
        )


def search_entries(sizes: Sizes, oversampling: float) -> float:
    """The numbers that the search holds at once for each link."""
    is_short = sizes.slots <= SHORT_BLOCK
    of_table = (sizes.slots <= TINY_BLOCK) * sizes.slots * sizes.antennas / sizes.users
    on_grid = (12 + is_short * sizes.slots / 2 + of_table) * oversampling**2 * sizes.elements
    # Only the frames tell whether their phases are uneven, and so need cascades for a few candidates each.
    return max(on_grid, 2 * (FINE_CANDIDATES if is_short else CANDIDATES) * sizes.slots * sizes.antennas)


def joint_columns(sizes: Sizes, max_paths: int) -> int:
    """Of the fit of all links' reflections together."""
    return 3 * sizes.links * min(max_paths, sizes.slots) * (sizes.slots <= COUPLED_BLOCK)
