"""`input=` and `export=`: frames from a file and to a file."""

from pathlib import Path
from types import SimpleNamespace

from unfolded.cli.launch import Config, configured_task, given
from unfolded.cli.terminal import print_tables
from unfolded.data.arrays import MAX_BYTES, write_arrays
from unfolded.data.captures import read_capture, save_capture
from unfolded.data.scenarios import change_scenario
from unfolded.errors import check_integer, check_number, require
from unfolded.evaluation.plan import Method, Plan
from unfolded.evaluation.receive import receive
from unfolded.evaluation.report import refuse_to_replace_results
from unfolded.evaluation.run import publish
from unfolded.evaluation.tasks import make_task
from unfolded.evaluation.tasks.base import Batch, Task
from unfolded.evaluation.tasks.receivers import ReceiverTask
from unfolded.evaluation.tasks.recorded import RecordedTask
from unfolded.files import refuse_overwrite
from unfolded.receivers.misfit import misfit_warning
from unfolded.runtime import check_device, check_precision
from unfolded.solvers.component import build
from unfolded.system.frames import MultiUserObservation
from unfolded.system.scenario import Scenario
from unfolded.training.checkpoints import read_checkpoint


def recorded_task(config: Config, like: Task | None = None) -> RecordedTask:
    """The frames of `input`, standing in for the simulated task `like`."""
    scenario = (
        like.scenario
        if isinstance(like, ReceiverTask)
        else change_scenario(Scenario(), given(config["scenario"], "scenario"))
    )
    capture, truth = read_capture(str(config["input"]), scenario)
    kind = "multi_user" if isinstance(capture, MultiUserObservation) else "fixed_site"
    require(
        like is None or like.kind == kind, f"input holds {kind} frames, which do not suit this model. Choose another."
    )
    return RecordedTask(like=like or make_task(kind), capture=capture, truth=truth)


def capture_precision(config: Config, keys: list[str]) -> str:
    """Double unless the user says otherwise: physical gains can underflow single precision before they are rescaled."""
    return str(config["precision"]) if "precision" in keys else "double"


def receive_capture(config: Config, keys: list[str]) -> None:
    require(
        (config["receiver"] is None) != (config["checkpoint"] is None),
        "input= needs one of receiver=paper, receiver=refined or checkpoint=NAME_OR_PATH.",
    )
    precision, device = capture_precision(config, keys), check_device(config["device"])
    batch_size = None if config["batch_size"] is None else check_integer("batch_size", config["batch_size"])
    memory_gb = check_number("memory_gb", config["memory_gb"], 0, strict=True)
    task, folder = recorded_task(config), Path(str(config["output_dir"]))
    paths = [folder / "estimates.npz", folder / "estimates.mat"]
    if not config["overwrite"]:
        refuse_overwrite(*paths)
        if not task.truth.is_empty:
            refuse_to_replace_results(folder)
    if config["checkpoint"] is None:
        label, model = config["receiver"]["name"], build(config["receiver"][task.kind])
    else:
        checkpoint = read_checkpoint(str(config["checkpoint"]))
        checkpoint.check_kind(task.kind)
        label, model = "unfolded", checkpoint.learned()

    estimates = receive(
        model, task.capture, check_precision(precision), device, batch_size or task.batch_size(memory_gb, [model])
    )
    for path in paths:
        write_arrays(path, estimates, config["overwrite"])
    if not task.truth.is_empty:
        scores = task.score(Batch((task.capture,), task.truth), SimpleNamespace(**estimates))
        name, frames = Path(str(config["input"])).name, len(task.capture.y)
        plan = Plan(name=name, task=task, methods={label: Method(model)}, sweep={}, trials=frames, precision=precision)
        samples = {plan.base.key: {label: {key: x.double().numpy() for key, x in scores.items()}}}
        print_tables(publish(plan, samples, task.plotted, folder, str(device)), task, task.plotted)
        print(f"Report: {folder / 'report.html'}")
    if warning := misfit_warning(estimates["misfit_db"].tolist()):
        print(warning)
    reliable = estimates["reliable"]
    print(f"{int(reliable.sum())} of {reliable.numel()} estimates are marked reliable.")
    print(f"Estimates: {paths[0]}, and {paths[1].name} beside it")


def export_frames(config: Config) -> None:
    require("kind" in given(config["task"], "task"), "export= needs experiment=multi_user or experiment=fixed_site.")
    task, path, frames = configured_task(config), Path(str(config["export"])), check_integer("trials", config["trials"])
    require(isinstance(task, ReceiverTask), "export= writes multi_user and fixed_site frames only.")
    assert isinstance(task, ReceiverTask)
    scenario = task.scenario
    per_frame = (
        16 * scenario.slots * (scenario.surfaces * scenario.elements + scenario.codebook.shape[-1] * scenario.antennas)
    )
    require(frames * per_frame < MAX_BYTES / 2, f"trials must be below {MAX_BYTES // 2 // per_frame} to fit one file.")
    batch = task.frames(range(frames), config["seed"], config["split"], check_precision(config["precision"]))
    save_capture(path, batch.inputs[0], batch.truth, config["overwrite"])
    print(f"Frames: {path}")
