"""`input=` and `export=`: frames from a file and to a file."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unfolded.calibration.result import load_calibration
from unfolded.cli.launch import Config, configured_task, given
from unfolded.cli.terminal import print_tables
from unfolded.data.arrays import MAX_BYTES, read_arrays, write_arrays
from unfolded.data.captures import Capture, RecordedTruth, capture_pieces, capture_sizes, read_capture, save_capture
from unfolded.data.scenarios import change_scenario
from unfolded.data.sparse_files import holds_sparse_problems
from unfolded.diagnosis.fits import MANY
from unfolded.diagnosis.run import FRAMES, diagnose
from unfolded.evaluating import publish
from unfolded.evaluation.plan import Method, Plan
from unfolded.evaluation.receiving import receive
from unfolded.receivers import Reason, Tracker
from unfolded.receivers.memory import Sizes, frames_within
from unfolded.receivers.misfit import MISFIT_LIMIT_DB, misfit_warning
from unfolded.receivers.multi_user.position.locate import UNKNOWN
from unfolded.reports.page import refuse_to_replace_results
from unfolded.reports.reasons import counted_in_words
from unfolded.reports.tracks import plot_tracks
from unfolded.solvers.component import build
from unfolded.support.errors import check_choice, check_integer, check_number, notify, require
from unfolded.support.files import as_path, atomic_write, refuse_overwrite
from unfolded.support.runtime import check_device, check_precision
from unfolded.support.tensors import joined, take
from unfolded.system.frames import MultiUserObservation
from unfolded.system.motion import frame_times
from unfolded.system.plausible import absurdities, implied_geometry, listed
from unfolded.system.scenario import Scenario
from unfolded.tasks import make_task
from unfolded.tasks.base import Task
from unfolded.tasks.captures import CaptureTask, count_and_digest
from unfolded.tasks.linear.recorded import MeasurementsTask
from unfolded.tasks.receiving import ReceiverTask
from unfolded.training.checkpoints import read_checkpoint


def scenario_of(config: Config, like: Task | None) -> Scenario:
    if isinstance(like, ReceiverTask):
        return like.scenario
    return change_scenario(Scenario(), given(config["scenario"], "scenario"))


def _corrected(
    config: Config, parts: Iterable[tuple[Capture, RecordedTruth]]
) -> Iterator[tuple[Capture, RecordedTruth]]:
    """By the file that `calibration` names, if any."""
    calibration = None if config["calibration"] is None else load_calibration(str(config["calibration"]))
    for capture, truth in parts:
        corrected = capture if calibration is None else calibration(capture)
        yield corrected, dataclasses.replace(truth, ris=corrected.ris)


def task_of_input(config: Config, keys: list[str], like: Task | None = None, frames: int | None = None) -> Task:
    """The frames of `input`, or only a capture's first `frames`, standing in for the simulated task `like`."""
    path = str(config["input"])
    options = {
        name: x for name, x in given(config["task"], "task").items() if f"task.{name}" in keys and name != "kind"
    }
    if holds_sparse_problems(path):
        require(config["calibration"] is None, "input holds A, which has no calibration. Leave that out.")
        kind = "sparse" if like is None else {"pilots": "measurements"}.get(like.kind, like.kind)
        require(kind in ("sparse", "measurements"), "input holds A, which does not suit this model. Choose another.")
        if isinstance(like, MeasurementsTask):
            options = {"hidden_share": like.hidden_share, "fault_share": like.fault_share} | options
        return make_task(kind, input=path, **options)
    if isinstance(like, MeasurementsTask):
        return make_task(like.kind, input=path)  # which says what the file lacks
    require(not options, "A capture's frames are fixed, so task has no effect. Leave it out.")
    scenario = scenario_of(config, like)
    if sizes := capture_sizes(path):
        # A frame that cannot fit is refused before it is read.
        T, R, N, M, K, S = (sizes.get(axis, 1) for axis in "TRNMKS")
        frames_within(1, Sizes(T, R, N, M, K, S, is_simulated=False), [])
    parts = [read_capture(path, scenario)] if frames is None else capture_pieces(path, scenario, frames)
    capture, truth = next(_corrected(config, parts))
    like = like or make_task("multi_user" if isinstance(capture, MultiUserObservation) else "fixed_site")
    require(
        frames is not None or not truth.is_empty,
        "Training and comparing need true_positions, true_bits or true_ris_bs_channel in input.",
    )
    return CaptureTask(like=like, capture=capture, truth=truth, data_digest=count_and_digest([capture])[1])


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
    task, folder = task_of_input(config, keys, frames=1), config["output_dir"]
    assert isinstance(task, CaptureTask)
    paths = [folder / "estimates.npz", folder / "estimates.mat"]
    if not config["overwrite"]:
        refuse_overwrite(*paths, *[folder / "tracks.png"] * bool(config["track"]))
        if not task.truth.is_empty:
            refuse_to_replace_results(folder)
    if config["checkpoint"] is None:
        label, model = config["receiver"]["name"], build(config["receiver"][task.kind])
    else:
        checkpoint = read_checkpoint(str(config["checkpoint"]))
        checkpoint.check_kind(task.kind)
        label, model = "unfolded", checkpoint.learned()

    fitting = task.batch_size(memory_gb, [model])
    size = batch_size or fitting

    def pieces() -> Iterator[tuple[Capture, RecordedTruth]]:
        return _corrected(config, capture_pieces(str(config["input"]), scenario_of(config, None), size))

    # A first pass finds a fault in a late frame before any time is spent on the early ones.
    frames, digest = count_and_digest(capture for capture, _ in pieces())
    task = dataclasses.replace(task, data_digest=digest)
    if task.source() in vars(model).get("_trained_on", ()):
        notify("The checkpoint was trained on this file. For a fair score, add split=test.")
    times = None
    if config["track"]:
        require(task.kind == "multi_user", "track=true follows users, but input holds the fixed site's frames.")
        model, times = _tracker(config, model, frames)
        label = f"tracked {label}"
    received = receive(model, task, pieces(), frames, check_precision(precision), device, times)
    if times is not None:
        # The bound of one frame does not hold for a track.
        of_one_frame = ("ratio", "lost", "bound", "lost_if_reliable", "reliable_if_good")
        scores = {name: x for name, x in received.scores.items() if name not in of_one_frame}
        received = dataclasses.replace(received, scores=scores, references={})
    estimates, scores = received.estimates, received.scores
    for path in paths:
        write_arrays(path, estimates, config["overwrite"])
    if times is not None:
        with atomic_write(folder / "tracks.png") as file:
            plot_tracks(estimates).savefig(file, format="png")
    if not task.truth.is_empty:
        name = Path(str(config["input"])).name
        plan = Plan(
            name=name,
            task=task,
            methods={label: Method(model)},
            sweep={},
            trials=frames,
            split="all",
            precision=precision,
        )
        by_label = {label: scores, **received.references}.items()
        samples = {each: {key: x.double().numpy() for key, x in named.items()} for each, named in by_label}
        print_tables(publish(plan, {plan.base.key: samples}, task.plotted, folder, str(device)), folder)
        print(f"Report: {folder / 'report.html'}")
    if (reliable := estimates.get("reliable")) is not None:
        print(f"{int(reliable.sum())} of {reliable.numel()} estimates are marked reliable.")
    # With a truth, the tables have given the reasons already.
    if (reason := estimates.get("reason")) is not None and reason.any() and task.truth.is_empty:
        print(f"The others are not: {counted_in_words({why: int((reason == why).sum()) for why in Reason})}.")
    _explain(task.capture, estimates, pieces)
    print(f"Estimates: {paths[0]}, and {paths[1].name} beside it")


def _explain(first: Capture, estimates: dict[str, Tensor], pieces: Callable[[], Iterator[tuple[Capture, Any]]]) -> None:
    """Prints what the geometry implies, and a diagnosis of the worst frames if some fit badly."""
    positions = None
    if {"positions", "reliable", "position_covariance"} <= set(estimates):
        is_placed = estimates["reliable"] & (estimates["position_covariance"][..., 0, 0] < UNKNOWN)
        positions = estimates["positions"][is_placed]
    if geometry := implied_geometry(first, positions):
        print(geometry)
    for note in absurdities(first, positions):
        notify(note)
    if "misfit_db" not in estimates:
        return
    if warning := misfit_warning(estimates["misfit_db"].tolist()):
        print(warning)
    # A noise_var that is too large shows as a residual below it.
    badness = estimates["misfit_db"].abs().nan_to_num(0.0) / MISFIT_LIMIT_DB
    if (reason := estimates.get("reason")) is not None:
        misses = (reason == Reason.RAYS_MISS) | (reason == Reason.NOT_IN_FRONT)
        badness = badness.maximum(misses.sum(1) / (reason != Reason.SILENT).sum(1).clamp_min(1) / MANY)
    worst = sorted(frame for frame in badness.argsort(descending=True)[:FRAMES].tolist() if badness[frame] > 1)
    if not worst:
        return
    print(f"Looking for the cause in {listed('frame', np.bincount(worst))} (counting from 0) ...", flush=True)
    frames = (take(capture, [row]) for capture, _ in pieces() for row in range(len(capture.y)))
    found = diagnose(
        joined([frame for number, frame in zip(range(worst[-1] + 1), frames, strict=False) if number in worst])
    )
    print(found if found else "The receiver `refined` explains these frames, so the data seem to be right.")


def _tracker(config: Config, receiver: Any, frames: int) -> tuple[Tracker, np.ndarray]:
    """And the time of each frame."""
    stamps = read_arrays(as_path("input", str(config["input"])), ["times"]).get("times")
    options = {} if config["track"] is True else config["track"]
    require(isinstance(options, dict), f"track must be true, or options such as {{interval:0.02}}, not {options!r}.")
    for name in options:
        check_choice("option of track", name, ("interval", "acceleration", "speed", "feedback"))
    tracker = Tracker(receiver, **options)
    require(stamps is None or "interval" not in options, "input has times, so track's interval has no effect. Omit it.")
    if stamps is None and "interval" not in options:
        notify(f"input has no times, so frames are {tracker.interval:g} s apart. Or give 'track={{interval:SECONDS}}'.")
    return tracker, frame_times(frames, tracker.interval, stamps)


def export_frames(config: Config) -> None:
    require("kind" in given(config["task"], "task"), "export= needs experiment=multi_user or experiment=fixed_site.")
    task, path, frames = (
        configured_task(config),
        as_path("export", str(config["export"])),
        check_integer("trials", config["trials"]),
    )
    require(task.kind in ("multi_user", "fixed_site"), "export= writes multi_user and fixed_site frames only.")
    assert isinstance(task, ReceiverTask)
    scenario = task.scenario
    bands, elements = scenario.subcarriers or scenario.codebook.shape[-1], scenario.surfaces * scenario.elements
    per_frame = 16 * (
        scenario.slots * (elements + bands * scenario.antennas) + scenario.subcarriers * scenario.antennas * elements
    )
    require(frames * per_frame < MAX_BYTES / 2, f"trials must be below {MAX_BYTES // 2 // per_frame} to fit one file.")
    batch = task.frames(range(frames), config["seed"], config["split"], check_precision(config["precision"]))
    save_capture(path, batch.inputs[0], batch.truth, config["overwrite"])
    print(f"Frames: {path}")
