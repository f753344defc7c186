"""How many frames fit in a memory budget. The estimates are generous counts of the largest tensors.

A stage states its own need with a method `memory_need(sizes)`: the bytes that it holds at once for each frame.
"""

from bisect import bisect
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from unfolded.solvers.component import is_shipped
from unfolded.support.errors import InputError
from unfolded.support.limits import own_memory_limit

# Every entry counts as a complex double.
ENTRY_BYTES = 16
# A frame is refused only by a count that errs on the low side. These are the shares of the generous counts that were
# seen in use: of the arrays when users are simulated and scored, of the arrays otherwise, and of our stages' needs.
SCORED_SHARE = 1.0
RECEIVED_SHARE = 0.5
STAGE_SHARE = 0.05
# Message passing holds three tables of 64 hypotheses for each band of each slot.
TABLE_ENTRIES = 192
# For each size that a user may lower: its usual value, and its option in a scenario.
_USUAL = {
    "slots": (256, "scenario.slots"),
    "antennas": (16, "scenario.antennas"),
    "elements": (144, "scenario.ris_shape"),
    "subcarriers": (0, "scenario.subcarriers"),
    "surfaces": (2, "the number of scenario.ris_positions"),
}


@dataclass(frozen=True)
class Sizes:
    slots: int
    surfaces: int
    elements: int
    antennas: int
    users: int = 1
    bands: int = 1  # of the codebook
    subcarriers: int = 0  # of a wide band
    is_simulated: bool = True

    @classmethod
    def of(cls, observation: Any) -> "Sizes":
        """Of either stage's."""
        _, surfaces, slots, elements = observation.ris_phases.shape
        users, _, bands = observation.codebook.shape if hasattr(observation, "codebook") else (1, 1, 1)
        antennas, subcarriers = observation.y.shape[-1], len(observation.band or ())
        return cls(slots, surfaces, elements, antennas, users, bands, subcarriers, is_simulated=False)

    @property
    def rows(self) -> int:
        """That have a channel of their own: the slots, times any subcarriers."""
        return self.slots * max(self.subcarriers, 1)

    @property
    def links(self) -> int:
        return self.users * self.surfaces


def frames_within(gigabytes: float, sizes: Sizes, models: Iterable[Any]) -> int:
    """At least one frame, unless this process cannot hold even that. Stages run in turn, so the greediest counts."""
    modules = (module for model in models if isinstance(model, nn.Module) for module in model.modules())
    stages: list[Any] = [module for module in modules if hasattr(module, "memory_need")]
    _check_one_fits(sizes, stages)
    greediest = max((stage.memory_need(sizes) for stage in stages), default=0)
    return max(1, int(gigabytes * 2**30 / (_array_bytes(sizes) + greediest)))


def _array_bytes(sizes: Sizes) -> int:
    entries = 6 * (
        sizes.slots * sizes.surfaces * sizes.elements + sizes.rows * (sizes.links + sizes.bands) * sizes.antennas
    )
    entries += 3 * (sizes.links + sizes.surfaces * sizes.subcarriers) * sizes.elements * sizes.antennas
    entries += 4 * sizes.links * sizes.subcarriers * sizes.elements
    return ENTRY_BYTES * entries


def _least_need(sizes: Sizes, stages: list[Any]) -> float:
    """Of one frame, in bytes."""
    share = SCORED_SHARE if sizes.is_simulated and sizes.users > 1 else RECEIVED_SHARE
    # The factorisation that rotates the antennas holds several square matrices.
    rotation = 4 * ENTRY_BYTES * sizes.antennas**2
    tables = ENTRY_BYTES * TABLE_ENTRIES * sizes.slots * max(sizes.bands, sizes.subcarriers) * (sizes.users > 1)
    needs = (stage.memory_need(sizes) * (STAGE_SHARE if is_shipped(type(stage)) else 1) for stage in stages)
    return share * _array_bytes(sizes) + rotation + tables + max(needs, default=0)


def _check_one_fits(sizes: Sizes, stages: list[Any]) -> None:
    need, limit = _least_need(sizes, stages), own_memory_limit()
    if need <= limit:
        return

    def need_with(name: str, size: Any) -> float:
        return _least_need(replace(sizes, **{name: size}), stages)

    name = min(_USUAL, key=lambda name: need_with(name, min(_USUAL[name][0], getattr(sizes, name))))
    # Half the limit, since the count is low and the program needs memory too.
    fitting = bisect(range(1, getattr(sizes, name) + 1), limit / 2, key=lambda size: need_with(name, size))
    option = _USUAL[name][1] if sizes.is_simulated else f"the number of {name} in each frame of the capture"
    raise InputError(
        f"One frame of {getattr(sizes, name):,} {name} needs at least {need / 2**30:.1f} GB, and this process may use "
        f"{limit / 2**30:.1f} GB. Lower {option}" + (f" to about {fitting:,} {name}." if fitting else " and more.")
    )
