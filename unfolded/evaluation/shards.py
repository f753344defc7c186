"""The processes that share an evaluation: those of torchrun or srun, or as many as the user asks Lightning to start."""

import functools
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch

from unfolded.errors import InputError, require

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


@functools.cache
def join_shards(processes: int, device: torch.device) -> Shards:
    total, nodes = _launched_outside() or (processes, 1)
    require(processes in (1, total), f"processes={processes}, but {total} were launched. Leave processes out.")
    require(total % nodes == 0, f"{total} processes do not divide evenly over {nodes} nodes. Use the same on each.")
    if total == 1:
        return Shards(device)
    from lightning.fabric import Fabric
    from lightning.fabric.strategies import DDPStrategy

    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    # A process may wait for hours while another finishes a slow point.
    strategy = DDPStrategy(timeout=timedelta(days=7))
    fabric = Fabric(accelerator=device.type, devices=total // nodes, num_nodes=nodes, strategy=strategy)
    fabric.launch()
    return Shards(fabric.device, fabric.global_rank, fabric.world_size)


def _launched_outside() -> tuple[int, int] | None:
    """The number of processes and of nodes. A Slurm allocation alone starts no process, so it takes a job step."""
    env = os.environ
    if "TORCHELASTIC_RUN_ID" in env:
        return int(env["WORLD_SIZE"]), int(env["WORLD_SIZE"]) // int(env["LOCAL_WORLD_SIZE"])
    if int(env.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        return int(env["SLURM_STEP_NUM_TASKS"]), int(env.get("SLURM_STEP_NUM_NODES", 1))
    return None
