"""How many frames fit in a memory budget. The estimates are generous counts of the largest tensors.

A stage states its own need with a method `memory_need(sizes)`: the bytes that it holds at once for each frame.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torch import nn

# Every entry counts as a complex double.
ENTRY_BYTES = 16


@dataclass(frozen=True)
class Sizes:
    slots: int
    surfaces: int
    elements: int
    antennas: int
    users: int = 1
    bands: int = 1  # of the codebook
    subcarriers: int = 0  # of a wide band

    @classmethod
    def of(cls, observation: Any) -> "Sizes":
        """Of either stage's."""
        _, surfaces, slots, elements = observation.ris_phases.shape
        users, _, bands = observation.codebook.shape if hasattr(observation, "codebook") else (1, 1, 1)
        return cls(slots, surfaces, elements, observation.y.shape[-1], users, bands, len(observation.band or ()))

    @property
    def rows(self) -> int:
        """That have a channel of their own: the slots, times any subcarriers."""
        return self.slots * max(self.subcarriers, 1)

    @property
    def links(self) -> int:
        return self.users * self.surfaces


def frames_within(gigabytes: float, sizes: Sizes, models: Iterable[Any]) -> int:
    """At least one frame. Stages run one after another, so the greediest counts."""
    arrays = 6 * (
        sizes.slots * sizes.surfaces * sizes.elements + sizes.rows * (sizes.links + sizes.bands) * sizes.antennas
    )
    arrays += 3 * (sizes.links + sizes.surfaces * sizes.subcarriers) * sizes.elements * sizes.antennas
    arrays += 4 * sizes.links * sizes.subcarriers * sizes.elements
    modules = (module for model in models if isinstance(model, nn.Module) for module in model.modules())
    needs = (getattr(module, "memory_need", None) for module in modules)
    greediest = max((need(sizes) for need in needs if need is not None), default=0)
    return max(1, int(gigabytes * 2**30 / (ENTRY_BYTES * arrays + greediest)))
