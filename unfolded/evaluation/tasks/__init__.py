"""The tasks, by name."""

from typing import Any

from unfolded.errors import check_choice
from unfolded.evaluation.tasks.base import Task
from unfolded.evaluation.tasks.receivers import FixedSiteTask, MultiUserTask
from unfolded.evaluation.tasks.solvers import ScmaTask, SparseTask

TASKS: dict[str, Task] = {task.kind: task for task in (MultiUserTask(), FixedSiteTask(), SparseTask(), ScmaTask())}


def make_task(kind: str, **options: Any) -> Task:
    """The "multi_user", "fixed_site", "sparse" or "scma" task, with options of its own or of its scenario."""
    return TASKS[check_choice("task.kind", kind, TASKS)].replace(**options)
