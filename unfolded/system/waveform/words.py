"""Where the codewords of a block lie among its rows. A slot of a wide band holds G of them for each user."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from unfolded.support.errors import require
from unfolded.support.tensors import indices
from unfolded.system.waveform.band import Band


@dataclass(frozen=True, eq=False)
class Words:
    """Only the subcarriers that someone sends on become rows. In a narrow band, each row is a whole codeword."""

    bands: int  # of the codebook
    is_sent: np.ndarray  # by each user, on each row of a slot [K, rows]
    runs: int = 1  # G
    used: np.ndarray | None = None  # in a wide band, the numbers of those subcarriers
    places: np.ndarray | None = None  # and the place of each among the G bands
    subcarriers: int = 0  # used or not

    @classmethod
    def of(cls, pilots: Tensor, codebook: np.ndarray, is_wide: bool) -> "Words":
        """A subcarrier is unused if all its `pilots` [B, K, T, S] are zero.

        It may stand between the runs, or else inside one, whose codeword then lacks that band.
        """
        subcarriers, bands, occupied = pilots.shape[-1], codebook.shape[-1], np.asarray(codebook.any(1))
        if not is_wide:
            return cls(bands, np.ones((len(codebook), 1), bool))
        has_pilots = occupied[:, np.arange(subcarriers) % bands]
        if not pilots.is_meta and bool((is_pilot := (pilots != 0).any((0, 2))).any()):
            has_pilots = is_pilot.numpy(force=True)
        used = np.flatnonzero(has_pilots.any(0))
        require(len(used) > 1, "frequencies need pilots on at least two subcarriers. With one, leave them out.")
        layouts = [(n, at) for n, at in ((subcarriers, used), (len(used), np.arange(len(used)))) if n % bands == 0]
        require(
            len(layouts) > 0,
            f"y has {subcarriers} subcarriers, of which {len(used)} are used. One of these must be a multiple of the "
            f"codebook's {bands} bands. Drop the rest, or set their pilots to zero.",
        )
        # The pilots show which is meant, since a user has none outside its own bands.
        count, places = min(layouts, key=lambda x: (has_pilots[:, used] & ~occupied[:, x[1] % bands]).sum())
        is_sent = has_pilots[:, used] | occupied[:, places % bands]
        return cls(bands, is_sent, count // bands, used, places, subcarriers)

    @property
    def per_slot(self) -> int:
        """The rows of a slot."""
        return 1 if self.used is None else len(self.used)

    def in_use(self, values: Tensor, axis: int) -> Tensor:
        """Without the unused subcarriers along `axis`."""
        if self.used is None or len(self.used) == values.shape[axis]:
            return values
        return values.index_select(axis, indices(self.used, values))

    def with_unused(self, values: Tensor, axis: int) -> Tensor:
        """The inverse of `in_use`, with zeros on the unused subcarriers."""
        return values if self.used is None else _spread(values, axis, self.used, self.subcarriers)

    def band_in_use(self, band: Band | None) -> Band | None:
        return band and band[self.used]

    def as_rows(self, values: Tensor, axis: int) -> Tensor:
        """Slots at `axis` and subcarriers after it, [T, S], to [rows, 1] in a wide band."""
        if self.used is None:
            return values
        return self.in_use(values, axis + 1).flatten(axis, axis + 1).unsqueeze(axis + 1)

    def by_word(self, values: Tensor, axis: int) -> Tensor:
        """What each row has at `axis`, to [codewords, bands] there. In a narrow band that is [T, 1]."""
        if self.places is None:
            return values.unsqueeze(axis + 1)
        values = _spread(values.unflatten(axis, (-1, self.per_slot)), axis + 1, self.places, self.runs * self.bands)
        return values.flatten(axis, axis + 1).unflatten(axis, (-1, self.bands))

    def samples_by_word(self, values: Tensor, axis: int) -> Tensor:
        """The same for what each sample has, with the rows at `axis` and their bands after it."""
        return values if self.places is None else self.by_word(values.squeeze(axis + 1), axis)

    def whole_words(self, symbols: Tensor) -> Tensor:
        """Those codewords [B, K, any, bands] of `symbols` [B, K, rows, 1] that lack no band."""
        by_word = self.samples_by_word(symbols, 2)
        if self.places is None:
            return by_word
        whole = np.flatnonzero(np.bincount(self.places // self.bands) == self.bands)
        return by_word.index_select(2, indices(whole, symbols)) if 0 < len(whole) < self.runs else by_word

    def by_row(self, symbols: Tensor) -> Tensor:
        """[B, K, codewords, bands] to [B, K, rows, 1] in a wide band."""
        if self.places is None:
            return symbols
        by_slot = symbols.flatten(2).unflatten(2, (-1, self.runs * self.bands))
        return by_slot.index_select(3, indices(self.places, symbols)).flatten(2)[..., None]

    def by_subcarrier(self, rows: Tensor, axis: int) -> Tensor:
        """The rows at `axis` to [T, used subcarriers] in a wide band."""
        return rows if self.used is None else rows.unflatten(axis, (-1, self.per_slot))

    def on_subcarriers(self, rows: Tensor, axis: int) -> Tensor:
        """The same, with zeros on the unused subcarriers."""
        return self.with_unused(self.by_subcarrier(rows, axis), axis + 1)

    def on_each_row(self, values: Tensor) -> Tensor:
        """What each slot has [..., T], on each of its rows."""
        return values if self.used is None else values.repeat_interleave(self.per_slot, -1)

    def in_every_slot(self, values: Tensor, slots: int) -> Tensor:
        """[B, M], or [B, used subcarriers, M], to broadcast against the rows [B, rows, M]."""
        return values[:, None] if self.used is None else values.tile(slots, 1)

    def by_slot(self, bits: Tensor) -> Tensor:
        """[B, K, T G, log2 C] to [B, K, T, G log2 C]."""
        return bits.unflatten(2, (-1, self.runs)).flatten(3)


def _spread(values: Tensor, axis: int, places: np.ndarray, size: int) -> Tensor:
    """At `places` among `size` zeros along `axis`."""
    if len(places) == size:
        return values
    whole = values.new_zeros(*values.shape[:axis], size, *values.shape[axis + 1 :])
    return whole.index_copy(axis, indices(places, values), values)
