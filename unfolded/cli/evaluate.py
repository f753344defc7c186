"""`evaluate.py`: run an experiment, compare a checkpoint with its rivals, or receive a capture."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unfolded.cli.launch import Config, configured_task, given, launch, recompose, refuse_unread
from unfolded.data.captures import load_capture, write_arrays
from unfolded.data.scenarios import change_scenario
from unfolded.errors import check_flag, check_integer, require
from unfolded.evaluation.metrics import SECONDS
from unfolded.evaluation.plan import Method
from unfolded.evaluation.receive import receive
from unfolded.evaluation.report import conditions, redraw, write_index
from unfolded.evaluation.results import LAYER, Row, all_metrics
from unfolded.evaluation.run import evaluate
from unfolded.evaluation.tables import as_text, distinct, sweep_table
from unfolded.evaluation.tasks.base import Task
from unfolded.files import refuse_overwrite
from unfolded.runtime import check_device, check_precision
from unfolded.solvers.component import build
from unfolded.system.frames import MultiUserObservation
from unfolded.system.scenario import Scenario
from unfolded.training.checkpoints import Checkpoint, read_checkpoint

ALWAYS_READ = ("receiver", "checkpoint", "scenario", "precision", "device", "batch_size", "output_dir", "overwrite")
PASSED_ON = ("trials", "stop_errors", "stop_width", "plots", "seed", "split", "precision", "device", "batch_size")


def run(config: Config, keys: list[str]) -> None:
    check_flag("overwrite", config["overwrite"])
    if check_flag("redraw", config["redraw"]):
        refuse_unread(keys, ("redraw", "output_dir"), "with redraw=true")
        print(f"Report: {redraw(str(config['output_dir']))}")
    elif config["input"] is not None:
        refuse_unread(keys, ("input", *ALWAYS_READ), "with input=")
        _receive_capture(config, keys)
    elif config["experiments"] is not None:
        _run_several(config, keys)
    else:
        read = ("experiment", "task", "sweep", "methods", "baseline", "resume", "redraw", "input")
        refuse_unread(keys, (*read, *ALWAYS_READ, *PASSED_ON), "on evaluation")
        _run_experiment(config, keys)


def _run_several(config: Config, keys: list[str]) -> None:
    """Each experiment of a list, in a folder of its own, with the user's other options."""
    folder, names = Path(str(config["output_dir"])), config["experiments"]
    require(isinstance(names, list), f"experiments must be a list of names, not {names!r}.")
    for name in names:
        single = recompose("evaluate", f"experiment={name}", without=("experiment", "experiments", "output_dir"))
        run(single | {"output_dir": folder / name}, [key for key in keys if key != "experiments"])
    print(f"All reports: {write_index(folder, names)}")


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
        _check_kind(checkpoint, task.kind)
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
    _print_tables(rows, task, config["plots"] or task.plotted)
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
        _check_kind(checkpoint, task.kind)
        return Method(checkpoint.learned(), changes)
    return Method(task.build_model(options), changes)


def _check_kind(checkpoint: Checkpoint, kind: str) -> None:
    trained = checkpoint.task["kind"]
    require(trained == kind, f"The checkpoint is for the {trained} task, but these frames are {kind}. Choose another.")


def _print_tables(rows: list[Row], task: Task, names: Any) -> None:
    metrics = [metric for metric in all_metrics(task) if metric.name in names]
    for axis in distinct(row.axis for row in rows if row.axis != LAYER):
        print(f"\n{as_text(sweep_table(rows, axis, [*metrics, SECONDS]))}")
    print(f"\n{conditions(rows)}")


def _receive_capture(config: Config, keys: list[str]) -> None:
    require(
        (config["receiver"] is None) != (config["checkpoint"] is None),
        "input= needs one of receiver=paper, receiver=refined or checkpoint=NAME_OR_PATH.",
    )
    path = Path(str(config["output_dir"])) / "estimates.npz"
    if not config["overwrite"]:
        refuse_overwrite(path)
    # Physical gains can underflow single precision before the receiver has rescaled them.
    dtype = check_precision(config["precision"] if "precision" in keys else "double")
    device = check_device(config["device"])
    batch_size = None if config["batch_size"] is None else check_integer("batch_size", config["batch_size"])
    capture = load_capture(str(config["input"]), change_scenario(Scenario(), given(config["scenario"], "scenario")))
    kind = "multi_user" if isinstance(capture, MultiUserObservation) else "fixed_site"
    if config["checkpoint"] is None:
        model = build(config["receiver"][kind])
    else:
        checkpoint = read_checkpoint(str(config["checkpoint"]))
        _check_kind(checkpoint, kind)
        model = checkpoint.learned()
    estimates = receive(model, capture, dtype, device, batch_size)
    write_arrays(path, estimates, config["overwrite"])
    reliable = estimates["reliable"]
    print(f"{int(reliable.sum())} of {reliable.numel()} estimates are marked reliable.\nEstimates: {path}")


def main() -> None:
    launch("evaluate", run)
