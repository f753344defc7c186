"""The processes that share an evaluation, and how they meet."""

import functools
import logging
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch

from unfolded.support.cluster import Processes, find_processes
from unfolded.support.errors import InputError

T = TypeVar("T")


@dataclass(frozen=True)
class Shards:
    device: torch.device
    rank: int = 0
    count: int = 1

    def gather(self, value: T) -> list[T]:
        """Every process's `value`, by rank."""
        values = [value] * self.count
        if self.count > 1:
            torch.distributed.all_gather_object(values, value)
        return values

    def on_first(self, action: Callable[[], T]) -> T:
        """Runs `action` on the first process, and gives its result, or its complaint, to all."""
        outcome: Any = None
        if self.rank == 0:
            try:
                outcome = action()
            except (InputError, OSError) as error:
                outcome = error
        outcome = self.gather(outcome)[0]
        if isinstance(outcome, Exception):
            raise outcome
        return outcome


def join_shards(processes: int, device: torch.device) -> Shards:
    found = find_processes("processes", processes)
    return Shards(device) if found.count == 1 else _joined(found, device)


@functools.cache
def _joined(found: Processes, device: torch.device) -> Shards:
    from lightning.fabric import Fabric
    from lightning.fabric.strategies import DDPStrategy

    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    # A process may wait for hours while another finishes a slow point. They exchange only scores, which are on the
    # CPU, and unlike NCCL, Gloo lets several processes share a GPU.
    options = found.lightning_options(DDPStrategy, device, timeout=timedelta(days=7), process_group_backend="gloo")
    fabric = Fabric(**options)
    fabric.launch()
    return Shards(fabric.device, fabric.global_rank, fabric.world_size)
