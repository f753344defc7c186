"""The standard sparse solvers, each tuned on a task's validation frames."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from unfolded.solvers.component import Description, build
from unfolded.solvers.sparse.problem import pose_sparse
from unfolded.support.errors import check_choice, plain, require
from unfolded.support.tensors import chunks
from unfolded.tasks.base import Batch, Task
from unfolded.training.objective import Objective
from unfolded.training.scores import Scores
from unfolded.training.settings import TrainerSettings
from unfolded.training.tuner import Setting, Tuner

FRAMES = 64
# The LASSO's weight is also searched from this share of the least weight that gives x = 0.
FIXED_WEIGHT = 0.003


@dataclass(frozen=True)
class Rival:
    model: Description
    grids: Mapping[str, list[float]]  # as for `trainer.rival`: the later value wins a tie


_LASSO = {"threshold": [0.5, 2.0, 1.0]}
_AMP = {"damping": [0.3, 0.5, 0.7, 1.0], "threshold": [0.85, 1.15, 1.0]}
RIVALS = {
    "OMP": Rival({"type": "Omp"}, {"false_alarms": [3.0, 0.1, 1.0, 0.3]}),
    "FISTA": Rival({"type": "Fista", "iterations": 3000}, _LASSO),
    "AMP": Rival({"type": "Amp", "iterations": 500}, _AMP),
    "BG-AMP": Rival({"type": "Amp", "iterations": 500, "denoiser": "bayes"}, _AMP),
    "VAMP": Rival({"type": "Vamp"}, {"damping": [0.5, 0.9, 0.7], "threshold": [0.9, 1.1, 1.0]}),
    "ISTA": Rival({"type": "Fista", "iterations": 10000, "momentum": False}, _LASSO),
    "UAMP-SBL": Rival(
        {"type": "UampSbl"},
        {"shape_scale": [1.25, 1.0, 0.75, 0.5], "threshold": [0.8, 1.25, 1.0], "variance_weight": [0.5, 0.75, 1.0]},
    ),
    "SBL-EM": Rival({"type": "SblEm", "tolerance": 1e-6}, {"shape": [0.25, 0.5, 1.0], "step_size": [1.0, 1.5]}),
}
# The others are slow, or ours.
USUAL = ("OMP", "FISTA", "AMP", "BG-AMP", "VAMP")


def chosen_rivals(choice: Any, task: Task) -> dict[str, Any]:
    """By name, the solvers that the option `standard_rivals` asks for, not yet tuned."""
    choice = plain(choice)
    require(isinstance(choice, bool | list), f"standard_rivals must be true or a list of names, not {choice!r}.")
    names = choice if isinstance(choice, list) else USUAL if choice else ()
    return {name: task.build_model(RIVALS[check_choice("standard_rivals entry", name, RIVALS)].model) for name in names}


def tuned_rivals(names: list[str], task: Task, seed: int, dtype: torch.dtype, device: torch.device) -> dict[str, Any]:
    """By name. The task's headline decides, and a tie goes to the defaults."""
    frames = chunks(min(FRAMES, task.frame_count("validation") or FRAMES), task.batch_size())
    batches = [task.frames(part, seed, "validation", dtype, device) for part in frames]
    require(len(batches[0].inputs) in (2, 3), "standard_rivals needs a task whose inputs are A, y and any noise_var.")
    return {name: _tuned(RIVALS[name], Objective(task, TrainerSettings()), batches) for name in names}


def _tuned(rival: Rival, objective: Objective, batches: list[Batch]) -> Any:
    A, y, *_ = batches[0].inputs
    default = Setting(build(rival.model | {"joint": y.ndim == 3}).describe(), None, 0)
    starts = [default]
    if "weight" in default.model:
        problem = pose_sparse(A, y, None, normalize=False, joint=y.ndim == 3)
        weight = FIXED_WEIGHT * float(problem.by_frame(problem.operator.adjoint(problem.y)).abs().amax(-1).median())
        starts.append(default.with_option("weight", float(f"{weight:.2g}")))
    tried, criterion = [], objective.criterion()

    def measure(setting: Setting) -> Scores:
        tried.append(setting)
        return objective.measure(build(setting.model), batches)

    tuner = Tuner(default, measure, criterion)
    chosen = tuner.best(starts, rival.grids)
    least = min(tried, key=tuner.value)
    # One frame that diverges is too few for the tuner's test, and enough to ruin a mean.
    return build((least if criterion.is_behind(tuner.scores(chosen), tuner.scores(least)) else chosen).model)
