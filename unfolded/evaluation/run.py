"""One evaluation, from models to results.csv and report.html."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from unfolded.errors import check_choice, check_integer, require
from unfolded.evaluation.bound_map import position_bound_map
from unfolded.evaluation.measure import Measurements
from unfolded.evaluation.monte_carlo import SampleStore, run_plan
from unfolded.evaluation.plan import Method, Plan
from unfolded.evaluation.report import redraw, refuse_to_replace_results, write_record
from unfolded.evaluation.results import Row, all_metrics, summarise, write_results
from unfolded.evaluation.shards import join_shards
from unfolded.evaluation.tasks.base import Task
from unfolded.evaluation.tasks.receivers import BOUND, MultiUserTask
from unfolded.evaluation.workers import default_workers
from unfolded.receivers.multi_user.locate import can_locate
from unfolded.runtime import check_device, check_precision, versions
from unfolded.solvers.loop import Solver
from unfolded.system.draws import SPLITS

SCENE_FRAMES = 5


def evaluate(
    methods: Mapping[str, Solver[Any] | Method],
    task: Task,
    output_dir: str | Path,
    *,
    name: str = "evaluation",
    sweep: Mapping[str, list[Any]] | None = None,
    trials: int = 100,
    stop_errors: int | None = None,
    stop_width: float | None = None,
    by_layer: bool = False,
    plots: Sequence[str] | None = None,
    seed: int = 0,
    split: str = "test",
    precision: str = "single",
    device: str = "cpu",
    batch_size: int | None = None,
    memory_gb: float = 1.0,
    processes: int = 1,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
) -> list[Row]:
    """Runs every method on the same frames, writes results.csv and report.html, and returns the rows.

    Each option of `sweep` is varied alone. The other methods are compared with the first. docs/commands.md explains
    the keywords, which are the options of evaluate.py. Of several processes, only the first returns the rows.
    """
    check_precision(precision)
    require(plots is None or isinstance(plots, list | tuple), f"plots must be a list of metrics, not {plots!r}.")
    plots = [check_choice("plots entry", plot, [m.name for m in all_metrics(task)]) for plot in plots or task.plotted]
    plan = Plan(
        name=str(name),
        task=task,
        methods={str(label): m if isinstance(m, Method) else Method(m) for label, m in methods.items()},
        sweep=dict(sweep or {}),
        trials=trials,
        stop_errors=stop_errors,
        stop_width=stop_width,
        by_layer=by_layer,
        seed=seed,
        split=check_choice("split", split, SPLITS),
        precision=precision,
        batch_size=batch_size,
        memory_gb=memory_gb,
    )
    shards = join_shards(check_integer("processes", processes), check_device(device))
    is_alone = shards.count == 1 and shards.device.type == "cpu"
    if workers is None:
        workers = default_workers(method.model for method in plan.methods.values()) if is_alone else 1
    require(check_integer("workers", workers) == 1 or is_alone, "workers needs one process on a CPU. Leave it out.")
    store = shards.on_first(lambda: _open_store(plan, Path(output_dir), resume, overwrite))
    results = run_plan(plan, store, shards, workers)
    return publish(plan, results, plots, store.folder.parent, str(shards.device)) if shards.rank == 0 else []


def _open_store(plan: Plan, folder: Path, resume: bool, overwrite: bool) -> SampleStore:
    store = SampleStore(folder)
    if not (overwrite or (resume and store.plan_path.exists())):
        refuse_to_replace_results(folder)
        require(
            not store.folder.exists(),
            f"{folder} holds an unfinished run. Pass resume=true, or choose another output_dir.",
        )
    store.start(plan, resume)
    return store


def publish(plan: Plan, results: dict[str, Measurements], plots: Sequence[str], folder: Path, device: str) -> list[Row]:
    """Writes run.json, results.csv, the figures and report.html."""
    rows = summarise(plan, results)
    run = {"plan": plan.describe(), "plots": plots, "versions": versions(), "device": device}
    write_record(folder, [run | _geometry(plan, results)])
    write_results(folder / "results.csv", rows)
    redraw(folder)
    return rows


def _geometry(plan: Plan, results: dict[str, Measurements]) -> dict[str, Any]:
    """The scene and the map of the bound, at the task's own point if that was measured."""
    located = [p for p in plan.points if isinstance(p.task, MultiUserTask) and can_locate(p.task.scenario.ris)]
    if not located:
        return {}
    point = next((p for p in located if p.key == plan.base.key), located[-1])
    assert isinstance(point.task, MultiUserTask)
    scenario, samples = point.task.scenario, results[point.key]

    def positions(label: str) -> list[list[float]]:
        return list(samples[label]["positions"][:SCENE_FRAMES].reshape(-1, 3).tolist())

    comparable = [m for m in plan.methods if m in samples and "positions" in samples[m] and not plan.methods[m].changes]
    geometry: dict[str, Any] = {
        "scene": {
            "point": f"{point.task.snr_db:g} dB and {scenario.slots} slots",
            "bs": scenario.bs_position,
            "ris": scenario.ris_positions,
            "truth": positions(BOUND),
            "estimates": {label: positions(label) for label in comparable},
        }
    }
    if all(low < high for low, high in scenario.user_region[:2]) and point.task.snr_db < float("inf"):
        found = position_bound_map(scenario, point.task.snr_db, points=21, frames=min(plan.trials, 20), seed=plan.seed)
        geometry["bound_map"] = {
            "x": found.x.tolist(),
            "y": found.y.tolist(),
            "z": found.z,
            "bound": found.bound.tolist(),
        }
    return geometry
