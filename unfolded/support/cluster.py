"""The processes that share a run: those of torchrun or srun, or as many as the user asks Lightning to start."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from unfolded.support.errors import require

# From this on, Slurm's step numbers stand for a batch script or an interactive shell, which is one process.
SPECIAL_STEPS = 0xFFFFFFF0
SHELLS = ("sh", "bash", "zsh", "csh", "tcsh", "ksh", "dash", "fish", "tmux", "screen")


@dataclass(frozen=True)
class Processes:
    launcher: str  # "torchrun", "srun", or "" where we start them ourselves
    count: int
    rank: int = 0
    on_this_node: int = 1

    def lightning_options(self, strategy: Any, device: torch.device, **options: Any) -> dict[str, Any]:
        """For a Trainer or a Fabric of several processes. `strategy` is its DDP class, which takes the `options`.

        The strategy is told each local process's device. Left to itself, Lightning assumes that every node has as
        many processes, and that each of them sees all the node's GPUs.
        """
        devices = [device] * self.on_this_node
        if device.type == "cuda":
            visible = torch.cuda.device_count()
            require(
                bool(self.launcher) or self.count <= visible,
                f"{self.count} processes need a GPU each, and there are {visible}. Ask for fewer processes.",
            )
            # With --gpus-per-task, each task sees only its own GPUs, numbered from 0.
            devices = [torch.device("cuda", number % visible) for number in range(self.on_this_node)]
        ddp = strategy(parallel_devices=devices, cluster_environment=self.environment(), **options)
        return {"accelerator": device.type, "devices": 1 if self.launcher else self.count, "strategy": ddp}

    def environment(self) -> Any:
        """For Lightning, which would otherwise take every task of a Slurm allocation for a running process."""
        from lightning.fabric.plugins import environments

        class Launched:
            def world_size(step) -> int:
                return self.count

            def validate_settings(step, num_devices: int, num_nodes: int) -> None:
                """The launcher has settled them."""

        class Elastic(Launched, environments.TorchElasticEnvironment):
            pass

        class JobStep(Launched, environments.SLURMEnvironment):
            _validate_srun_used = _validate_srun_variables = staticmethod(lambda: None)

            def node_rank(step) -> int:
                return int(os.environ.get("SLURM_NODEID", 0))

        if self.launcher == "srun":
            nodes = os.environ.get("SLURM_STEP_NODELIST", os.environ.get("SLURM_NODELIST", "127.0.0.1"))
            first = JobStep.resolve_root_node_address(nodes) if self.on_this_node < self.count else "127.0.0.1"
            os.environ.setdefault("MASTER_ADDR", first)
            return JobStep(auto_requeue=False)
        return Elastic() if self.launcher else environments.LightningEnvironment()


def find_processes(name: str, wanted: int) -> Processes:
    """Those that run, or are to be started, where the option `name` asks for `wanted`."""
    found = _launched()
    if found is None:
        require(
            wanted == 1 or not _is_interactive(),
            f"{name}={wanted} starts your script once for each, which an interactive session cannot do. "
            f"Leave {name} at 1, or run a script or the command.",
        )
        return Processes("", wanted, int(os.environ.get("LOCAL_RANK", 0)) if wanted > 1 else 0, wanted)
    require(wanted in (1, found.count), f"{name}={wanted}, but {found.count} were launched. Leave {name} out.")
    return found


def is_requeued() -> bool:
    """Whether Slurm has started this job again, as after a preemption or a node's failure."""
    return os.environ.get("SLURM_RESTART_COUNT", "0") not in ("", "0")


def _launched() -> Processes | None:
    """A Slurm allocation alone starts no process, so it takes a job step."""
    env = os.environ
    if "TORCHELASTIC_RUN_ID" in env:
        return Processes("torchrun", int(env["WORLD_SIZE"]), int(env["RANK"]), int(env["LOCAL_WORLD_SIZE"]))
    step = env.get("SLURM_STEP_ID", env.get("SLURM_STEPID", ""))
    is_step = step.isdigit() and int(step) < SPECIAL_STEPS
    count = int(env.get("SLURM_STEP_NUM_TASKS", env.get("SLURM_NTASKS", 1) if is_step else 1))
    rank = int(env.get("SLURM_PROCID", 0))
    if count == 1 or (step and not is_step) or (rank == 0 and _is_typed_into_task(step)):
        return None
    nodes = int(env.get("SLURM_STEP_NUM_NODES", env.get("SLURM_NNODES", 1)))
    # SLURM_GTIDS lists this node's tasks. Without it, the count only has to cover this one.
    local = len(env["SLURM_GTIDS"].split(",")) if "SLURM_GTIDS" in env else count // nodes
    return Processes("srun", count, rank, max(local, int(env.get("SLURM_LOCALID", 0)) + 1))


def _is_typed_into_task(step: str) -> bool:
    """`srun --ntasks=4 --pty bash` gives only its first task a terminal, so what is typed there has no peers.

    SLURM_PTY_PORT does not settle this, since every srun inside an interactive shell inherits it.
    """
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    if _is_interactive():
        return True
    try:
        task = Path(f"/proc/{int(os.environ['SLURM_TASK_PID'])}/cmdline").read_text(errors="replace")
    except (KeyError, OSError, ValueError):
        # Such a job is named after its shell, which is its first step.
        return step == "0" and os.environ.get("SLURM_JOB_NAME") in SHELLS
    program, *arguments = task.rstrip("\0").split("\0")
    return Path(program).name.lstrip("-") in SHELLS and all(argument.startswith("-") for argument in arguments)


def _is_interactive() -> bool:
    return not hasattr(sys.modules["__main__"], "__file__") or bool(sys.flags.interactive)
