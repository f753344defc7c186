"""The processes that share a run: those of torchrun or srun, or as many as the user asks Lightning to start."""

import os
import sys
from dataclasses import dataclass
from typing import Any

from unfolded.errors import require

# From this on, Slurm's step numbers stand for a batch script or an interactive shell, which is one process.
SPECIAL_STEPS = 0xFFFFFFF0


@dataclass(frozen=True)
class Processes:
    launcher: str  # "torchrun", "srun", or "" where we start them ourselves
    count: int
    nodes: int = 1
    rank: int = 0

    def environment(self) -> Any:
        """For Lightning, which would otherwise take every task of a Slurm allocation for a running process."""
        from lightning.fabric.plugins import environments

        class JobStep(environments.SLURMEnvironment):
            _validate_srun_used = _validate_srun_variables = staticmethod(lambda: None)

            def world_size(step) -> int:
                return self.count

            def node_rank(step) -> int:
                return int(os.environ.get("SLURM_NODEID", 0))

            def validate_settings(step, num_devices: int, num_nodes: int) -> None:
                """`find_processes` has."""

        if self.launcher == "srun":
            nodes = os.environ.get("SLURM_STEP_NODELIST", os.environ.get("SLURM_NODELIST", "127.0.0.1"))
            os.environ.setdefault(
                "MASTER_ADDR", JobStep.resolve_root_node_address(nodes) if self.nodes > 1 else "127.0.0.1"
            )
            return JobStep(auto_requeue=False)
        return environments.TorchElasticEnvironment() if self.launcher else environments.LightningEnvironment()


def find_processes(name: str, wanted: int) -> Processes:
    """Those that run, or are to be started, where the option `name` asks for `wanted`."""
    found = _launched()
    if found is None:
        require(
            wanted == 1 or (hasattr(sys.modules["__main__"], "__file__") and not sys.flags.interactive),
            f"{name}={wanted} starts your script once for each, which an interactive session cannot do. "
            f"Leave {name} at 1, or run a script or the command.",
        )
        return Processes("", wanted, rank=int(os.environ.get("LOCAL_RANK", 0)) if wanted > 1 else 0)
    require(wanted in (1, found.count), f"{name}={wanted}, but {found.count} were launched. Leave {name} out.")
    require(
        found.count % found.nodes == 0,
        f"{found.count} processes do not divide evenly over {found.nodes} nodes. Use the same number on each.",
    )
    return found


def _launched() -> Processes | None:
    """A Slurm allocation alone starts no process, so it takes a job step."""
    env = os.environ
    if "TORCHELASTIC_RUN_ID" in env:
        count = int(env["WORLD_SIZE"])
        return Processes("torchrun", count, count // int(env["LOCAL_WORLD_SIZE"]), int(env["RANK"]))
    step = env.get("SLURM_STEP_ID", env.get("SLURM_STEPID", ""))
    is_step = step.isdigit() and int(step) < SPECIAL_STEPS
    count = int(env.get("SLURM_STEP_NUM_TASKS", env.get("SLURM_NTASKS", 1) if is_step else 1))
    if count == 1 or (step and not is_step) or "SLURM_PTY_PORT" in env:
        return None
    nodes = int(env.get("SLURM_STEP_NUM_NODES", env.get("SLURM_NNODES", 1)))
    return Processes("srun", count, nodes, int(env.get("SLURM_PROCID", 0)))
