"""`evaluate.py`: run an experiment, compare a checkpoint with its rivals, or receive a capture."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unfolded.cli.captures import export_frames, receive_capture
from unfolded.cli.launch import Config, configured_task, given, recompose, refuse_unread
from unfolded.cli.sweeps import finish_sweep
from unfolded.cli.terminal import print_tables
from unfolded.errors import check_flag, check_integer, require
from unfolded.evaluation.merge import merge
from unfolded.evaluation.plan import Method
from unfolded.evaluation.report import redraw, refuse_to_replace_results
from unfolded.evaluation.run import evaluate
from unfolded.evaluation.shards import join_shards
from unfolded.evaluation.tasks.base import Task
from unfolded.runtime import check_device
from unfolded.solvers.component import build
from unfolded.training.checkpoints import read_checkpoint

BATCHING = ("batch_size", "memory_gb")
ALWAYS_READ = ("receiver", "checkpoint", "scenario", "precision", "device", "output_dir", "overwrite", *BATCHING)
EXPERIMENT_ONLY = ("experiment", "task", "sweep", "methods", "baseline", "resume", "redraw", "input")
PASSED_ON = (
    "trials",
    "stop_errors",
    "stop_width",
    "plots",
    "seed",
    "split",
    "precision",
    "device",
    "processes",
    "workers",
    *BATCHING,
)


def run(config: Config, keys: list[str]) -> None:
    check_flag("overwrite", config["overwrite"])
    if check_flag("redraw", config["redraw"]):
        refuse_unread(keys, ("redraw", "output_dir"), "with redraw=true")
        print(f"Report: {redraw(str(config['output_dir']))}")
    elif check_flag("merge", config["merge"]):
        refuse_unread(keys, ("merge", "output_dir"), "with merge=true")
        finish_sweep(Path(str(config["output_dir"])))
    elif config["input"] is not None:
        refuse_unread(keys, ("input", *ALWAYS_READ), "with input=")
        receive_capture(config, keys)
    elif config["export"] is not None:
        read = ("export", "experiment", "task", "scenario", "trials", "seed", "split", "precision", "overwrite")
        refuse_unread(keys, read, "with export=")
        export_frames(config)
    elif config["experiments"] is not None:
        _run_several(config, keys)
    else:
        refuse_unread(keys, (*EXPERIMENT_ONLY, *ALWAYS_READ, *PASSED_ON), "on evaluation")
        _run_experiment(config, keys)


def _run_several(config: Config, keys: list[str]) -> None:
    """Each experiment of a list, in a folder of its own, with the user's other options."""
    folder, names = Path(str(config["output_dir"])), config["experiments"]
    require(isinstance(names, list), f"experiments must be a list of names, not {names!r}.")
    shards = join_shards(check_integer("processes", config["processes"]), check_device(config["device"]))
    folder = shards.on_first(lambda: folder)
    if not (config["overwrite"] or config["resume"]):
        refuse_to_replace_results(folder)
    for name in names:
        single = recompose("evaluate", f"experiment={name}", without=("experiment", "experiments", "output_dir"))
        run(single | {"output_dir": folder / name}, [key for key in keys if key != "experiments"])
    if shards.rank == 0:
        print(f"Report of them all: {merge({folder / name: {} for name in names}, folder)}")


def _run_experiment(config: Config, keys: list[str]) -> None:
    checkpoint = None if config["checkpoint"] is None else read_checkpoint(str(config["checkpoint"]))
    require(
        checkpoint is not None or "kind" in given(config["task"], "task"),
        "Say what to evaluate: experiment=NAME, checkpoint=NAME_OR_PATH or input=FILE. --help lists the names.",
    )
    task = configured_task(config, None if checkpoint is None else checkpoint.make_task())
    methods = _configured_methods(config, task, checkpoint is not None)
    sweep = given(config["sweep"], "sweep")
    if checkpoint is not None:
        learned = {"unfolded": checkpoint.learned(), **checkpoint.rivals()}
        checkpoint.check_kind(task.kind)
        rivals = [model.describe() for model in learned.values() if not model.unfolding]
        others = {label: m for label, m in methods.items() if m.changes or m.model.describe() not in rivals}
        methods = {label: Method(model) for label, model in learned.items()} | others
        if config["experiment"] is None and not any(key.startswith("sweep") for key in keys):
            sweep = checkpoint.sweep
    # An option that the user fixes is no longer swept, and sweeps that the user gives replace the experiment's.
    fixed = {key.split(".")[-1].replace("file", "scenario") for key in keys if key.startswith(("task.", "scenario"))}
    asked = {key.split(".")[1] for key in keys if key.startswith("sweep.")} & set(sweep)
    sweep = {axis: values for axis, values in sweep.items() if (axis in asked if asked else axis not in fixed)}

    folder = Path(str(config["output_dir"]))
    rows = evaluate(
        methods,
        task,
        folder,
        name=config["experiment"] or (Path(str(config["checkpoint"])).stem if checkpoint else task.kind),
        sweep=sweep,
        by_layer=checkpoint is not None,
        resume=check_flag("resume", config["resume"]),
        overwrite=config["overwrite"],
        **{name: config[name] for name in PASSED_ON if config[name] is not None},
    )
    if rows:
        print_tables(rows, task, config["plots"] or task.plotted)
        print(f"Results: {folder / 'results.csv'}\nReport: {folder / 'report.html'}")


def _configured_methods(config: Config, task: Task, has_checkpoint: bool) -> dict[str, Method]:
    if (receiver := config["receiver"]) is not None:
        require(task.kind in receiver, f"receiver= does not apply to the {task.kind} task. Leave it out.")
        return {receiver["name"]: Method(build(receiver[task.kind]))}
    described = given(config["methods"], "methods")
    if not described and not has_checkpoint and config["baseline"] is not None:
        described = {"classical": config["baseline"]}
    return {label: _method(label, description, task) for label, description in described.items()}


def _method(label: str, description: Any, task: Task) -> Method:
    require(isinstance(description, Mapping), f"methods.{label} must be like {{receiver: paper}}, not {description!r}.")
    options = dict(description)
    changes = options.pop("changes", {})
    if "checkpoint" in options:
        checkpoint = read_checkpoint(options["checkpoint"])
        checkpoint.check_kind(task.kind)
        return Method(checkpoint.learned(), changes)
    return Method(task.build_model(options), changes)
