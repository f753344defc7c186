"""One evaluation, from models to results.csv and report.html. It stands on training too, which tunes its rivals."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn
from tqdm import tqdm

from unfolded.evaluation.geometry import geometry
from unfolded.evaluation.measure import Measurements
from unfolded.evaluation.monte_carlo import SampleStore, run_plan
from unfolded.evaluation.plan import Method, Plan
from unfolded.evaluation.shards import join_shards
from unfolded.evaluation.summary import detection_curves, measured_metrics, summarise
from unfolded.evaluation.workers import default_workers
from unfolded.reports.methods import model_facts
from unfolded.reports.page import redraw, refuse_to_replace_results, result_paths, write_record
from unfolded.reports.rows import Row, write_results
from unfolded.solvers.component import is_shipped
from unfolded.solvers.loop import Solver
from unfolded.support.errors import InputError, check_choice, check_flag, check_integer, plain, require
from unfolded.support.files import as_path
from unfolded.support.runtime import check_device, check_precision, full_precision, uncompiled, versions
from unfolded.system.draws import EVERY_FRAME, SPLITS
from unfolded.tasks.base import Task, check_task, trained_sources
from unfolded.tasks.metrics import COMMON
from unfolded.training.standard_rivals import chosen_rivals, tuned_rivals

DEFAULT_TRIALS = 100


@full_precision()
def evaluate(
    methods: Mapping[str, Any],
    task: Task,
    output_dir: str | Path,
    *,
    name: str = "evaluation",
    sweep: Mapping[str, list[Any]] | None = None,
    trials: int | None = None,
    stop_errors: int | None = None,
    stop_width: float | None = None,
    by_layer: bool = False,
    standard_rivals: bool | Sequence[str] = False,
    plots: Sequence[str] | None = None,
    seed: int = 0,
    split: str | None = None,
    precision: str = "single",
    device: str = "cpu",
    batch_size: int | None = None,
    memory_gb: float = 1.0,
    processes: int = 1,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
) -> list[Row]:
    """Runs every method on the same frames, writes results.csv, results.tex and report.html, and returns the rows.

    Args:
        methods: by label, any callable that takes the task's inputs as tensors. It returns a mapping or an object
            with some of the estimate's fields, as tensors or NumPy arrays, and only those are scored. The other
            methods are compared with the first.
        sweep: for options of the task or its scenario, the values to try. Each option is varied alone.
        trials: the most frames at a point: by default 100, or all that a file's split holds.
        split: "test" by default. Of a file the default is "all" its frames, unless a method may be trained on it.
        by_layer: also score every solver after each of its layers.
        standard_rivals: on a sparse task, add OMP, FISTA, AMP, BG-AMP and VAMP, each tuned at every point on validation
            frames. A list chooses among them, and may also name "ISTA", "UAMP-SBL" and "SBL-EM".

    The other keywords are the options of evaluate.py. Of several processes, only the first returns the rows.
    """
    check_precision(precision)
    task, folder = check_task(task), as_path("output_dir", output_dir)
    require(isinstance(methods, Mapping), 'methods must be a dict by label, such as {"mine": model}.')
    require(sweep is None or isinstance(sweep, Mapping), 'sweep must be a dict, such as {"snr_db": [0, 10]}.')
    require(plots is None or isinstance(plain(plots), list), f"plots must be a list of metrics, not {plots!r}.")
    # A command line reads the metric `false` as a flag.
    plots = ["false" if plot is False else plot for plot in plain(plots) or task.plotted]
    for plot in plots if is_shipped(type(task)) else ():
        check_choice("plots entry", plot, [metric.name for metric in (*task.metrics, *COMMON)])
    chosen = {str(label): m if isinstance(m, Method) else Method(_unwrapped(m)) for label, m in methods.items()}
    rivals = chosen_rivals(standard_rivals, task)
    for label in chosen.keys() & rivals.keys():
        raise InputError(f"standard_rivals adds its own {label!r}. Give your method another name.")
    split = "test" if split is None and rivals else split
    split, trials = _frames_to_score(task, [method.model for method in chosen.values()], split, trials)
    plan = Plan(
        name=str(name),
        task=task,
        methods=chosen | {label: Method(model) for label, model in rivals.items()},
        sweep=dict(sweep or {}),
        trials=trials,
        stop_errors=stop_errors,
        stop_width=stop_width,
        by_layer=by_layer,
        seed=seed,
        split=split,
        precision=precision,
        batch_size=batch_size,
        memory_gb=memory_gb,
    )
    resume, overwrite = check_flag("resume", resume), check_flag("overwrite", overwrite)
    shards = join_shards(check_integer("processes", processes), check_device(device))
    is_alone = shards.count == 1 and shards.device.type == "cpu"
    if workers is None:
        models = [method.model for method in plan.methods.values()]
        workers = default_workers(models, _batch_gb(plan, models)) if is_alone and _runs_no_user_code(task) else 1
    workers = check_integer("workers", workers)
    require(workers == 1 or is_alone, "workers needs one process on a CPU. Leave it out.")
    if rivals:
        if not (resume or overwrite):
            refuse_to_replace_results(folder)
        plan = _with_tuned(plan, list(rivals), shards.device)
    store = shards.on_first(lambda: _open_store(plan, folder, resume, overwrite))
    results = run_plan(plan, store, shards, workers)
    return publish(plan, results, plots, store.folder.parent, str(shards.device)) if shards.rank == 0 else []


def _with_tuned(plan: Plan, rivals: list[str], device: torch.device) -> Plan:
    tasks, dtype = {point.key: point.task for point in plan.points}, check_precision(plan.precision)
    points = tqdm(tasks.items(), desc="tuning the rivals", unit="point")
    found = {key: tuned_rivals(rivals, task, plan.seed, dtype, device) for key, task in points}
    tuned = {label: {key: models[label] for key, models in found.items()} for label in rivals}
    first = plan.points[0].key
    return replace(plan, methods={**plan.methods, **{x: Method(tuned[x][first], tuned=tuned[x]) for x in rivals}})


def _unwrapped(model: Any) -> Any:
    """A solver is run layer by layer, which passes its compiled `forward` by."""
    return uncompiled(model) if isinstance(uncompiled(model), Solver) else model


def _batch_gb(plan: Plan, models: list[Any]) -> float:
    """The budget, or a multiple of it where `batch_size` or a single frame of a receiver exceeds it."""
    largest = plan.memory_gb
    for point in plan.points if hasattr(plan.task, "scenario") else ():
        frames, per_terabyte = min(plan.trials, plan.frames_per_batch(point)), point.task.batch_size(1024, models)
        largest = max(largest, 1024 * frames / per_terabyte if per_terabyte > 1 else 0)
    return largest


def _runs_no_user_code(task: Task) -> bool:
    return is_shipped(type(task)) and not any(map(callable, vars(task).values()))


def _frames_to_score(task: Task, models: list[Any], split: str | None, trials: int | None) -> tuple[str, int]:
    is_finite = task.frame_count("test") is not None
    if split is None:
        split = EVERY_FRAME if is_finite and not any(_may_know(model, task.source()) for model in models) else "test"
    count = task.frame_count(check_choice("split", split, [*SPLITS, *[EVERY_FRAME] * is_finite]))
    if count is None:
        return split, DEFAULT_TRIALS if trials is None else trials
    require(
        count > 0, f"The file has too few frames or groups for a {split} split. Give at least five, or pass split=all."
    )
    return split, count if trials is None else min(check_integer("trials", trials), count)


def _may_know(model: Any, source: str) -> bool:
    """Whether it may have been trained on those frames. Weights of unknown origin may have been."""
    if not isinstance(model, nn.Module):
        return source in trained_sources
    origin = vars(model).get("_trained_on")
    return source in origin if origin is not None else bool(model.state_dict())


def _open_store(plan: Plan, folder: Path, resume: bool, overwrite: bool) -> SampleStore:
    store = SampleStore(folder)
    # A run that ended before its first batch has left nothing to go on from, and nothing to lose.
    is_unused = store.is_empty() and not any(path.exists() for path in result_paths(folder))
    goes_on = resume and store.plan_path.exists() and not is_unused
    if not (overwrite or goes_on):
        refuse_to_replace_results(folder)
        # Another plan may be that of a run which has only just begun.
        require(
            is_unused and (resume or not store.is_for_another(plan)),
            f"{folder} holds an unfinished run. Pass resume=true, or choose another output_dir.",
        )
    store.start(plan, goes_on)
    return store


def publish(plan: Plan, results: dict[str, Measurements], plots: Sequence[str], folder: Path, device: str) -> list[Row]:
    """Writes run.json, results.csv, results.tex, the figures and report.html."""
    rows, metrics = summarise(plan, results), measured_metrics(plan, results)
    plots = plots or [metric.name for metric in metrics if metric not in COMMON]
    run: dict[str, Any] = {"plan": plan.describe(), "plots": plots, "versions": versions(), "device": device}
    run["models"] = {label: model_facts(method.model) for label, method in plan.methods.items()}
    if not is_shipped(type(plan.task)):
        run["metrics"] = [asdict(metric) for metric in metrics]
    write_record(folder, [run | geometry(plan, results) | detection_curves(plan, results)])
    write_results(folder / "results.csv", rows)
    redraw(folder)
    return rows
