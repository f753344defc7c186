"""Random numbers addressed by (seed, split, frame index, purpose), so that no frame depends on its batch."""

import math
import zlib
from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from unfolded.support.errors import check_choice, check_integer, plain, require

SPLITS = ("train", "validation", "test")
# Of a file: its three splits together.
EVERY_FRAME = "all"


class Draws:
    """Each purpose has a stream of its own: changing the SNR or the block length leaves the geometry as it was."""

    def __init__(self, seed: int, split: str, frames: int | Iterable[int]) -> None:
        self.seed = check_integer("seed", seed, 0, 2**63 - 1)
        self.split_name = split
        self.split = (*SPLITS, EVERY_FRAME).index(check_choice("split", split, (*SPLITS, EVERY_FRAME)))
        frames = plain(frames)
        listed = frames if isinstance(frames, Iterable) else range(check_integer("frames", frames))
        self.indices = [check_integer("frame index", index, 0, 2**63 - 1) for index in listed]
        require(len(self.indices) > 0, "frames must name at least one frame.")

    def __len__(self) -> int:
        return len(self.indices)

    def each(self, purpose: str, draw: Callable[[np.random.Generator], np.ndarray]) -> Tensor:
        """`draw`, stacked over the frames."""
        return torch.from_numpy(np.stack([draw(rng) for rng in self.generators(purpose)]))

    def generators(self, purpose: str) -> list[np.random.Generator]:
        """One for each frame. Philox is counter based, so a stream is just an address."""
        key = np.array([self.seed, self.split << 32 | zlib.crc32(purpose.encode())], dtype=np.uint64)
        return [np.random.Generator(np.random.Philox(key=key, counter=[0, 0, 0, index])) for index in self.indices]

    def uniform(self, purpose: str, *shape: int) -> Tensor:
        return self.each(purpose, lambda rng: rng.random(shape))

    def integers(self, purpose: str, count: int, *shape: int) -> Tensor:
        return self.each(purpose, lambda rng: rng.integers(count, size=shape))

    def normal(self, purpose: str, *shape: int) -> Tensor:
        return self.each(purpose, lambda rng: rng.standard_normal(shape))

    def complex_normal(self, purpose: str, *shape: int) -> Tensor:
        return torch.view_as_complex(self.normal(purpose, *shape, 2) * math.sqrt(0.5))
