"""Random numbers addressed by (seed, split, frame index, purpose), so that no frame depends on its batch."""

import math
import zlib
from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import check_choice, check_integer, require

SPLITS = ("train", "validation", "test")


class Draws:
    """Each purpose has a stream of its own: changing the SNR or the block length leaves the geometry as it was."""

    def __init__(self, seed: int, split: str, frames: int | Iterable[int]) -> None:
        self.seed = check_integer("seed", seed, 0, 2**63 - 1)
        self.split = SPLITS.index(check_choice("split", split, SPLITS))
        listed = frames if isinstance(frames, Iterable) else range(check_integer("frames", frames))
        self.indices = [check_integer("frame index", index, 0, 2**63 - 1) for index in listed]
        require(len(self.indices) > 0, "frames must name at least one frame.")

    def __len__(self) -> int:
        return len(self.indices)

    def each(self, purpose: str, draw: Callable[[np.random.Generator], np.ndarray]) -> Tensor:
        """`draw`, stacked over the frames. Philox is counter based, so a stream is just an address."""
        key = np.array([self.seed, self.split << 32 | zlib.crc32(purpose.encode())], dtype=np.uint64)
        streams = (np.random.Philox(key=key, counter=[0, 0, 0, index]) for index in self.indices)
        return torch.from_numpy(np.stack([draw(np.random.Generator(stream)) for stream in streams]))

    def uniform(self, purpose: str, *shape: int) -> Tensor:
        return self.each(purpose, lambda rng: rng.random(shape))

    def integers(self, purpose: str, count: int, *shape: int) -> Tensor:
        return self.each(purpose, lambda rng: rng.integers(count, size=shape))

    def normal(self, purpose: str, *shape: int) -> Tensor:
        return self.each(purpose, lambda rng: rng.standard_normal(shape))

    def complex_normal(self, purpose: str, *shape: int) -> Tensor:
        return torch.view_as_complex(self.normal(purpose, *shape, 2) * math.sqrt(0.5))
