"""`evaluate.py`: run an experiment, compare a checkpoint with its rivals, or receive a capture."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unfolded.cli.calibrating import calibrate_capture
from unfolded.cli.captures import capture_precision, export_frames, receive_capture, task_of_input
from unfolded.cli.imports import function_named
from unfolded.cli.launch import Config, configured_task, fixed_options, given, recompose, refuse_unread
from unfolded.cli.placing import place
from unfolded.cli.sweeps import finish_sweep
from unfolded.cli.terminal import print_finding, print_tables
from unfolded.data.sparse_files import holds_sparse_problems
from unfolded.evaluating import evaluate
from unfolded.evaluation.plan import Method
from unfolded.evaluation.shards import join_shards
from unfolded.reports.definitions import RIVALS
from unfolded.reports.merge import merge
from unfolded.reports.page import redraw, refuse_to_replace_results
from unfolded.solvers.component import build, describe
from unfolded.solvers.loop import Solver
from unfolded.support.errors import InputError, check_choice, check_flag, check_integer, notify, require
from unfolded.support.files import as_path
from unfolded.support.runtime import check_device
from unfolded.tasks.base import SIMULATED, Task
from unfolded.training.checkpoints import EQUAL_DEPTH, UNTRAINED, Checkpoint, read_checkpoint

BATCHING = ("batch_size", "memory_gb")
ALWAYS_READ = ("receiver", "checkpoint", "scenario", "precision", "device", "output_dir", "overwrite", *BATCHING)
EXPERIMENT_ONLY = (
    "experiment",
    "task",
    "sweep",
    "methods",
    "baseline",
    "rivals",
    "finding",
    "by_layer",
    "resume",
    "redraw",
    "input",
)
PASSED_ON = (
    "standard_rivals",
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
        finish_sweep(config["output_dir"])
    elif config["walls"] is not None:
        others = [key for key in keys if key != "task.snr_db"]
        refuse_unread(others, ("walls", "objective", "scenario", "output_dir", "overwrite"), "with walls=")
        place(config)
    elif check_flag("calibrate", config["calibrate"]):
        own = ("calibrate", "input", "scenario", "precision", "device", "output_dir", "overwrite")
        refuse_unread(keys, own, "with calibrate=true")
        calibrate_capture(config, keys)
    elif config["input"] is not None and not _compares_on_input(config, keys):
        refuse_unread(keys, ("input", "calibration", "track", *ALWAYS_READ), "with input=")
        receive_capture(config, keys)
    elif config["export"] is not None:
        read = ("export", "experiment", "task", "scenario", "trials", "seed", "split", "precision", "overwrite")
        refuse_unread(keys, read, "with export=")
        export_frames(config)
    elif config["experiments"] is not None:
        _run_several(config, keys)
    else:
        of_input = ["calibration"] * (config["input"] is not None)
        refuse_unread(keys, (*of_input, *EXPERIMENT_ONLY, *ALWAYS_READ, *PASSED_ON), "on evaluation")
        _run_experiment(config, keys)


def _compares_on_input(config: Config, keys: list[str]) -> bool:
    """One receiver on a capture writes its estimates. Anything more is an evaluation like any other."""
    several = config["methods"] or config["experiment"] or (config["receiver"] and config["checkpoint"])
    path = as_path("input", str(config["input"]))
    return bool(several or "split" in keys or (path.is_file() and holds_sparse_problems(path)))


def _run_several(config: Config, keys: list[str]) -> None:
    """Each experiment of a list, in a folder of its own, with the user's other options."""
    folder, names = config["output_dir"], config["experiments"]
    require(isinstance(names, list), f"experiments must be a list of names, not {names!r}.")
    shards = join_shards(check_integer("processes", config["processes"]), check_device(config["device"]))
    folder = shards.on_first(lambda: folder)
    if not (config["overwrite"] or config["resume"]):
        refuse_to_replace_results(folder)
    for name in names:
        single = recompose("evaluate", f"experiment={name}", without=("experiment", "experiments", "output_dir"))
        single |= {"output_dir": folder / name, "resume": config["resume"]}
        run(single, [key for key in keys if key != "experiments"])
    if shards.rank == 0:
        print(f"Report of them all: {merge({folder / name: {} for name in names}, folder)}")


def _run_experiment(config: Config, keys: list[str]) -> None:
    checkpoint = None if config["checkpoint"] is None else read_checkpoint(str(config["checkpoint"]))
    if checkpoint is None:
        for name in {"rivals", "finding"} & set(keys):
            raise InputError(
                f"{name} has no effect without a checkpoint. Add checkpoint=NAME_OR_PATH, or leave it out."
            )
    wants_finding = check_flag("finding", config["finding"])
    is_named = "kind" in given(config["task"], "task")
    like = None if checkpoint is None or (is_named and config["experiment"]) else checkpoint.make_task()
    passed = {name: config[name] for name in PASSED_ON if config[name] is not None}
    if config["input"] is not None:
        task = task_of_input(config, keys, configured_task(config) if is_named and config["experiment"] else like)
        passed = {name: x for name, x in passed.items() if name in keys or name not in ("trials", "split")}
        passed["precision"] = capture_precision(config, keys)
    else:
        require(
            like is not None or is_named,
            "Say what to evaluate: experiment=NAME, checkpoint=NAME_OR_PATH or input=FILE. --help lists the names."
            if checkpoint is None
            else "The checkpoint does not say what it is for. Add task.kind=KIND or experiment=NAME.",
        )
        task = configured_task(config, like)
    methods = _configured_methods(config, task, checkpoint is not None)
    sweep = given(config["sweep"], "sweep")
    if checkpoint is not None:
        learned = {"unfolded": checkpoint.learned(), **_chosen_rivals(checkpoint, config["rivals"])}
        checkpoint.check_kind(_model_kind(task))
        rivals = [describe(model) for model in learned.values() if not model.state_dict()]
        others = {label: m for label, m in methods.items() if m.changes or m.describe()["model"] not in rivals}
        methods = {label: Method(model) for label, model in learned.items()} | others
        if config["experiment"] is None and not any(key.startswith("sweep") for key in keys):
            sweep = checkpoint.sweep
        if (data := checkpoint.training.get("data", SIMULATED)) != task.source() == SIMULATED:
            notify(f"The checkpoint was trained on other frames than these: {data}.")
    if config["input"] is not None:
        sweep = {axis: values for axis, values in sweep.items() if f"sweep.{axis}" in keys}
    # An option that the user fixes is no longer swept, and sweeps that the user gives replace the experiment's.
    fixed = fixed_options(keys, task)
    asked = {key.split(".")[1] for key in keys if key.startswith("sweep.")} & set(sweep)
    sweep = {axis: values for axis, values in sweep.items() if (axis in asked if asked else axis not in fixed)}

    folder = config["output_dir"]
    rows = evaluate(
        methods,
        task,
        folder,
        name=config["experiment"] or (Path(str(config["checkpoint"])).stem if checkpoint else task.kind),
        sweep=sweep,
        by_layer=checkpoint is not None if config["by_layer"] is None else config["by_layer"],
        resume=check_flag("resume", config["resume"]),
        overwrite=config["overwrite"],
        **passed,
    )
    if rows:
        print_tables(rows, folder)
        print(f"Results: {folder / 'results.csv'}\nReport: {folder / 'report.html'}")
        if wants_finding:
            print_finding(rows, folder)


def _chosen_rivals(checkpoint: Checkpoint, labels: Any) -> dict[str, Any]:
    rivals = checkpoint.rivals()
    if labels is None:
        return rivals
    require(isinstance(labels, list), f"rivals must be a list of labels, such as [untrained], not {labels!r}.")
    if EQUAL_DEPTH in rivals:
        # At a fixed depth, that is the untrained model.
        rivals.setdefault(UNTRAINED, rivals[EQUAL_DEPTH])
    for label in labels:
        check_choice("rivals entry", label, RIVALS)
    if missing := [label for label in labels if label not in rivals]:
        notify(f"The checkpoint has no rival {' or '.join(map(repr, missing))}. The others are evaluated.")
    return {label: rivals[label] for label in labels if label in rivals}


def _model_kind(task: Task) -> str:
    return str(getattr(task, "receives", task.kind))


def _configured_methods(config: Config, task: Task, has_checkpoint: bool) -> dict[str, Method]:
    chosen, receives = {}, _model_kind(task)
    if (receiver := config["receiver"]) is not None:
        require(receives in receiver, f"receiver= does not apply to the {task.kind} task. Leave it out.")
        chosen = {receiver["name"]: Method(build(receiver[receives]))}
        if config["experiment"] is not None:
            return chosen
    described = given(config["methods"], "methods")
    if not (described or chosen) and not has_checkpoint and config["baseline"] is not None:
        described = {"classical": config["baseline"]}
    return chosen | {label: _method(label, description, task, config) for label, description in described.items()}


def _method(label: str, description: Any, task: Task, config: Config) -> Method:
    require(isinstance(description, Mapping), f"methods.{label} must be like {{receiver: paper}}, not {description!r}.")
    options = dict(description)
    changes = options.pop("changes", {})
    for kind in {"checkpoint", "function"} & set(options):
        for key in options:
            check_choice(f"option of methods.{label}", key, (kind, "changes", *["layers"] * (kind == "checkpoint")))
    if "function" in options:
        return Method(function_named(f"methods.{label}.function", options["function"], config), changes)
    if "checkpoint" in options:
        checkpoint = read_checkpoint(str(options["checkpoint"]))
        checkpoint.check_kind(_model_kind(task))
        model = checkpoint.learned()
        if "layers" in options:
            require(isinstance(model, Solver), f"methods.{label}.layers has no effect on a plain module. Leave it out.")
            model.fix_depth().iterations = check_integer(f"methods.{label}.layers", options["layers"])
        return Method(model, changes)
    return Method(task.replace(**changes).build_model(options), changes)
