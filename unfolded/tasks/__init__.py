"""One file a task: its frames, its scores and its loss."""

from typing import Any

from unfolded.support.errors import UnknownName, check_choice, require
from unfolded.tasks.base import OWN_TASKS, Task
from unfolded.tasks.captures import CaptureTask
from unfolded.tasks.fixed_site import FixedSiteTask
from unfolded.tasks.linear.channels import ClusteredTask
from unfolded.tasks.linear.pilots import PilotsTask
from unfolded.tasks.linear.recorded import MeasurementsTask, read_task
from unfolded.tasks.linear.sparse import SparseTask
from unfolded.tasks.multi_user import MultiUserTask
from unfolded.tasks.scma import ScmaTask
from unfolded.tasks.tracking import TrackingTask

TASKS: dict[str, Task] = {
    task.kind: task
    for task in (
        MultiUserTask(),
        FixedSiteTask(),
        SparseTask(),
        ClusteredTask(),
        PilotsTask(channels=None),
        MeasurementsTask(),
        ScmaTask(),
        TrackingTask(),
    )
}


def make_task(kind: str, **options: Any) -> Task:
    """A task by the name of its kind, or a `Task` of your own.

    Args:
        kind: "multi_user", "tracking", "fixed_site", "scma", or one of the presets of the linear task y = W h + w:
            "sparse", "clustered", "pilots" and "measurements".
        options: those of the task or of its scenario. `input` names a file to take the frames from: a capture, or A, y
            and x for "sparse" and "measurements". A "sparse" task takes your `matrix`, and a "multi_user" task the
            simulator's `ris_phases`, `positions`, `ris_bs_channel` and `ris_response`. "clustered" and "pilots" take a
            file of your `channels`.
    """
    try:
        check_choice("task.kind", kind, {**TASKS, **OWN_TASKS})
    except UnknownName as error:
        error.args = (f"{error} If the task is your own, import it first, or pass imports=[its_module].",)
        raise
    if kind not in TASKS:
        return OWN_TASKS[kind].from_description(options)
    if (path := options.pop("input", None)) is None:
        # The default site is read only when it is asked for.
        return TASKS[kind].replace(**({"channels": PilotsTask.channels} if kind == "pilots" else {}) | options)
    require(kind != "scma", "The scma task reads no file. Leave input out.")
    require(kind != "tracking", "The tracking task reads no file. For a capture, use Tracker or track=true.")
    require(kind not in ("clustered", "pilots"), f"The {kind} task takes its file as channels, in place of input.")
    is_linear = kind in ("sparse", "measurements")
    return read_task(kind, path, options) if is_linear else CaptureTask.read(path, TASKS[kind], options)
