"""One file a task: its frames, its scores and its loss."""

from typing import Any

from unfolded.errors import UnknownName, check_choice, require
from unfolded.tasks.base import OWN_TASKS, Task
from unfolded.tasks.captures import CaptureTask
from unfolded.tasks.clustered import ClusteredTask
from unfolded.tasks.fixed_site import FixedSiteTask
from unfolded.tasks.multi_user import MultiUserTask
from unfolded.tasks.scma import ScmaTask
from unfolded.tasks.sparse import SparseTask
from unfolded.tasks.sparse_file import SparseFileTask
from unfolded.tasks.tracking import TrackingTask

TASKS: dict[str, Task] = {
    task.kind: task
    for task in (
        MultiUserTask(),
        FixedSiteTask(),
        SparseTask(),
        ClusteredTask(),
        ScmaTask(),
        TrackingTask(),
    )
}


def make_task(kind: str, **options: Any) -> Task:
    """The "multi_user", "tracking", "fixed_site", "sparse", "clustered" or "scma" task, or a `Task` of your own.

    Args:
        options: those of the task or of its scenario. `input` names a file to take the frames from: a capture, or A, y
            and x for "sparse". A "sparse" task takes your `matrix`, and a "multi_user" task the simulator's
            `ris_phases`, `positions`, `ris_bs_channel` and `ris_response`. A "clustered" task takes a file of your
            `channels`.
    """
    try:
        check_choice("task.kind", kind, {**TASKS, **OWN_TASKS})
    except UnknownName as error:
        error.args = (f"{error} If the task is your own, import it first, or pass imports=[its_module].",)
        raise
    if kind not in TASKS:
        return OWN_TASKS[kind].from_description(options)
    if (path := options.pop("input", None)) is None:
        return TASKS[kind].replace(**options)
    require(kind != "scma", "The scma task reads no file. Leave input out.")
    require(kind != "tracking", "The tracking task reads no file. For a capture, use Tracker or track=true.")
    require(kind != "clustered", "The clustered task takes its file as channels. Give that in place of input.")
    return SparseFileTask.read(path, options) if kind == "sparse" else CaptureTask.read(path, TASKS[kind], options)
