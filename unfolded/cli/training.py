"""`train.py`: unfold the model of an experiment and train it, or fine-tune a checkpoint."""

import torch

from unfolded.cli.captures import capture_precision, task_of_input
from unfolded.cli.imports import function_named
from unfolded.cli.launch import Config, configured_task, fixed_options, given, refuse_unread
from unfolded.solvers.component import build
from unfolded.solvers.loop import Solver
from unfolded.support.cluster import find_processes
from unfolded.support.errors import check_choice, check_flag, check_integer, require
from unfolded.support.runtime import own_random_state
from unfolded.training.checkpoints import read_checkpoint

ALWAYS_READ = (
    *("experiment", "checkpoint", "input", "task", "scenario", "sweep", "trainer", "loss"),
    *("seed", "precision", "device", "output_dir", "resume", "overwrite"),
)
INHERITED = ("frozen", "detach_every", "layer_decay", "repeats")


def run(config: Config, keys: list[str]) -> None:
    from unfolded.training.run import train

    trainer, sweep = given(config["trainer"], "trainer"), given(config["sweep"], "sweep")
    precision, is_named = config["precision"], "kind" in given(config["task"], "task")
    has_input = config["input"] is not None
    read = (*ALWAYS_READ, *["calibration"] * has_input)
    if config["checkpoint"] is None:
        refuse_unread(keys, (*read, "model", "baseline", "unfold"), "on training")
        require(
            config["model"] is not None and (is_named or has_input),
            "Say what to train: experiment=NAME for one that has a model, or checkpoint=NAME_OR_PATH to fine-tune.",
        )
        task = configured_task(config) if is_named else None
        task = task_of_input(config, keys, task) if has_input or task is None else task
        unfolding = given(config["unfold"], "unfold")
        for name in unfolding:
            check_choice("unfold option", name, ("tied", "hidden", "layers", "then"))
        with own_random_state():
            torch.manual_seed(check_integer("seed", config["seed"], 0, 2**63 - 1))
            model = task.build_model(config["model"])
        require(
            isinstance(model, Solver) or not any(key.startswith("unfold") for key in keys),
            "unfold has no effect on a plain module. Leave it out.",
        )
        if isinstance(model, Solver) and not model.unfolding:
            # A depth that the user gives is the network's, whatever the experiment would have go on past its layers.
            if {"model", "model.iterations"} & set(keys) and not {"unfold.layers", "unfold.then"} & set(keys):
                unfolding = {name: x for name, x in unfolding.items() if name not in ("layers", "then")}
            model = model.unfold(**unfolding)
        baseline = None if config["baseline"] is None else task.build_model(config["baseline"])
    else:
        refuse_unread(keys, read, "on fine-tuning a checkpoint")
        start = read_checkpoint(str(config["checkpoint"]))
        model, sweep, task = start.learned(), sweep or start.sweep, start.make_task()
        require(bool(task or is_named or has_input), "The checkpoint does not say what it is for. Add task.kind=KIND.")
        task = configured_task(config, task) if task or is_named else None
        task = task_of_input(config, keys, task) if has_input or task is None else task
        baseline = None if start.baseline is None else build(start.baseline)
        if config["experiment"] is None:
            # How gradients flow through this model was settled when it was trained.
            inherited = [name for name in INHERITED if f"trainer.{name}" not in keys]
            trainer |= {name: x for name, x in start.training.get("settings", {}).items() if name in inherited}
    fixed = fixed_options(keys, task)
    for name in ("vary", "rival_at"):
        options = given(trainer[name], f"trainer.{name}")
        trainer[name] = _without(options, set(options) if has_input else fixed, f"trainer.{name}", keys)
    sweep = _without(sweep, fixed, "sweep", keys)
    # The measurements task is safe in single precision at any physical scale, and twice as fast there.
    precision = capture_precision(config, keys) if has_input and task.kind != "measurements" else precision

    path = train(
        model,
        task,
        config["output_dir"],
        loss=None if config["loss"] is None else function_named("loss", config["loss"], config),
        baseline=baseline,
        sweep=sweep,
        seed=config["seed"],
        precision=precision,
        device=config["device"],
        resume=check_flag("resume", config["resume"]),
        overwrite=check_flag("overwrite", config["overwrite"]),
        **trainer,
    )
    if find_processes("trainer.processes", trainer["processes"]).rank == 0:
        print(f"TensorBoard: {path.parent / 'tensorboard'}\nCheckpoint: {path}")


def _without(options: Config, fixed: set[str], group: str, keys: list[str]) -> Config:
    """The `options` that are not `fixed`, or that the user has asked for in this `group`."""
    return {name: x for name, x in options.items() if name not in fixed or {group, f"{group}.{name}"} & set(keys)}
