"""What a multi-user report draws besides its rows: the scene, the map of the bound, and what the phases light."""

import itertools
import math
from typing import Any

import torch

from unfolded.design.region import at_carrier
from unfolded.evaluation.measure import Measurements
from unfolded.evaluation.plan import Plan
from unfolded.support.tensors import abs2
from unfolded.system.bound_map import BoundMap, position_bound_map
from unfolded.tasks.metrics import BOUND
from unfolded.tasks.multi_user import MultiUserTask

SCENE_FRAMES = 5


@torch.no_grad()
def geometry(plan: Plan, results: dict[str, Measurements]) -> dict[str, Any]:
    """At the task's own point if that was measured."""
    located = [p for p in plan.points if isinstance(p.task, MultiUserTask) and p.task.scenario.anchors.can_locate]
    if not located:
        return {}
    point = next((p for p in located if p.key == plan.base.key), located[-1])
    task, samples = point.task, results[point.key]
    assert isinstance(task, MultiUserTask)
    scenario = task.scenario

    def positions(label: str) -> list[list[float]]:
        return list(samples[label]["positions"][:SCENE_FRAMES].reshape(-1, 3).tolist())

    comparable = [m for m in plan.methods if m in samples and "positions" in samples[m] and not plan.methods[m].changes]
    found: dict[str, Any] = {
        "scene": {
            "point": f"{task.snr_db:g} dB and {scenario.slots} slots",
            "bs": scenario.bs_position,
            "ris": scenario.ris_positions,
            "truth": positions(BOUND),
            "estimates": {label: positions(label) for label in comparable},
        }
    }
    is_as_mapped = scenario.phase_design in ("random", "dft") and task.ris_phases is task.ris_bs_channel is None
    if is_as_mapped and all(low < high for low, high in scenario.user_region[:2]) and task.snr_db < math.inf:
        frames = min(plan.trials, 20)
        found["bound_map"] = plain_map(
            position_bound_map(scenario, task.snr_db, points=21, frames=frames, seed=plan.seed)
        )
    tasks: dict[str, Any] = {label: task.replace(**m.changes).suited_to(m.model) for label, m in plan.methods.items()}
    designs = {label if t.ris_phases is not None else t.scenario.phase_design: t for label, t in tasks.items()}
    if set(designs) != {"random"}:
        found["illumination"] = {name: _illumination(each, plan) for name, each in designs.items()}
    return found


def plain_map(found: BoundMap) -> dict[str, Any]:
    return {"x": found.x.tolist(), "y": found.y.tolist(), "z": found.z, "bound": found.bound.tolist()}


def _illumination(task: MultiUserTask, plan: Plan) -> dict[str, Any]:
    """The power that reaches the BS from each direction of the first RIS in the first frame, over random phases'."""
    seen = task.frames([0], plan.seed, plan.split).inputs[0]
    ris, channel, phases = seen.ris[0], at_carrier(seen.ris_bs_channel)[0, 0], seen.ris_phases[0, 0]
    axis = torch.linspace(-1, 1, 61, dtype=torch.float32)
    fields = ris.response(torch.cartesian_prod(axis, axis))
    power = ((fields.conj() @ ((channel.mH @ channel) * (phases.mH @ phases))) * fields).sum(-1).real
    decibels = 10 * (power / len(phases) / abs2(channel).sum()).clamp_min(1e-4).log10().view(len(axis), -1)
    corners = torch.tensor(list(itertools.product(*task.scenario.user_region)))
    return {"db": decibels.double().round(decimals=1).tolist(), "region": ris.sight(corners)[:, :2].tolist()}
