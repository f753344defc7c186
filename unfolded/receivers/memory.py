"""How many frames fit in a memory budget. The estimates are generous counts of the largest tensors."""

from collections.abc import Iterable
from dataclasses import dataclass

from torch import nn

from unfolded.receivers.fixed_site.grid import GridSbl
from unfolded.receivers.fixed_site.search import GreedySearch
from unfolded.receivers.multi_user.acquire import UampSearch
from unfolded.receivers.multi_user.posterior import PosteriorSearch
from unfolded.receivers.multi_user.problem import SHORT_BLOCK
from unfolded.receivers.multi_user.reflections import Reflections
from unfolded.receivers.multi_user.uneven import CANDIDATES, SHORT_CANDIDATES

# Beyond this, a larger batch is no faster on a CPU, and a kill would cost more.
MAX_FRAMES = 16


@dataclass(frozen=True)
class Sizes:
    slots: int
    surfaces: int
    elements: int
    antennas: int
    users: int = 1
    bands: int = 1


def frames_within(gigabytes: float, sizes: Sizes, models: Iterable[nn.Module]) -> int:
    """At least one frame, counting every entry as a complex double."""
    links = sizes.users * sizes.surfaces
    arrays = 6 * sizes.slots * (sizes.surfaces * sizes.elements + (links + sizes.bands) * sizes.antennas)
    arrays += 3 * links * sizes.elements * sizes.antennas
    stages = [_stage_entries(module, sizes) for model in models for module in model.modules()]
    return max(1, min(MAX_FRAMES, int(gigabytes * 2**30 / (16 * (arrays + max(stages, default=0))))))


def _stage_entries(stage: nn.Module, sizes: Sizes) -> float:
    links = sizes.users * sizes.surfaces
    if isinstance(stage, UampSearch) and stage.factorisation == "exact":
        return 5 * min(links * sizes.elements, sizes.slots * sizes.bands * sizes.antennas) ** 2
    if isinstance(stage, UampSearch | Reflections):
        return 4 * links * sizes.elements * max(sizes.elements, sizes.slots)
    if isinstance(stage, PosteriorSearch):
        slots = sizes.slots if sizes.slots <= SHORT_BLOCK else 1
        # Only the frames tell whether their phases are uneven, and so need cascades for a few candidates each.
        candidates = (SHORT_CANDIDATES if sizes.slots <= SHORT_BLOCK else CANDIDATES) * sizes.slots * sizes.antennas
        return links * max(6 * slots * stage.oversampling**2 * sizes.elements, 2 * candidates)
    if isinstance(stage, GridSbl):
        return 8 * (sizes.surfaces * stage.grid_points) ** 2
    if isinstance(stage, GreedySearch):
        return 4 * sizes.surfaces * stage.oversampling**3 * sizes.antennas * sizes.elements
    return 0
