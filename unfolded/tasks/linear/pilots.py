"""Channel estimation at one site, where the pilots W are worth designing."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from torch import Tensor, nn

from unfolded.data import clustered_channels as source
from unfolded.data.clustered_channels import ChannelSet
from unfolded.design.pilots import designed_pilots
from unfolded.support.errors import check_choice, check_integer, check_number, plain, require
from unfolded.support.tensors import abs2
from unfolded.system.draws import Draws
from unfolded.system.simulate import linear
from unfolded.tasks.base import Batch, Samples
from unfolded.tasks.linear.channels import DRAWN_EXAMPLES, ChannelTask
from unfolded.tasks.linear.rivals import LMMSE, MIXTURE, TUNED_SBL, Rivals
from unfolded.tasks.linear.task import MEDIAN_NMSE, NMSE, TAIL_NMSE, LinearTask, LinearTruth

# The classical pilots are designed with each of these weights on confusing two directions.
CONFUSION_WEIGHTS = (0.01, 0.05, 0.3)
# The starting variances are this power of the site's profile. Below 1, it leaves room for directions that are new.
PROFILE_EXPONENT = 0.5


@dataclass(frozen=True, kw_only=True)
class PilotsTask(ChannelTask):
    """The channels of one site, for which W is worth designing. A model's `mean` is the channel itself."""

    kind = "pilots"
    metrics = (NMSE, MEDIAN_NMSE, TAIL_NMSE)
    loss_floor = 1e-3

    rows: int = 12  # the pilots
    # a path list, by name or as a file, or a file that holds h and optionally group
    channels: Any = "etoile"
    ris: int = 0  # of a path list: the RIS at which the array stands, along the same axes
    # the standard deviation by which training shifts a channel's sines; 0 for an array that is no regular line or plane
    jitter: float = 0.015
    pilots: str = "random"  # for a model without a design: "random" in each frame, or the classical "designed" ones

    def __post_init__(self) -> None:
        ris, channels = check_integer("task.ris", self.ris, 0), plain(self.channels)
        check_number("task.jitter", self.jitter, 0, 1)
        check_choice("task.pilots", self.pilots, ("random", "designed"))
        if isinstance(channels, ChannelSet) and channels.has_paths:
            channels = channels.name
        require(isinstance(channels, str | ChannelSet | None), f"task.channels must name a file, not {channels!r:.60}.")
        if isinstance(channels, str):
            self._settle(None)
            channels = source.read_site(channels, ris, self.array_shape)
        self._settle(channels)

    def replace(self, **changes: Any) -> Self:
        changed = super().replace(**changes)
        for name in ("ris", "array_shape") if changed._set is not None and not changed._set.has_paths else ():
            is_read = name not in changes or "channels" in changes
            require(is_read, f"task.{name} has no effect on a file of channels. Leave it out.")
        return changed

    def _channels(self, draws: Draws) -> LinearTruth:
        require(self._set is not None, "A checkpoint does not hold your channels. Add task.channels=FILE.")
        drawn = super()._channels(draws)
        if draws.split_name != "train":
            return drawn
        shifts = self.jitter * draws.normal("jitter", len(self.array_shape))
        return dataclasses.replace(drawn, x=drawn.x * source.array_of(self.array_shape).response(shifts))

    def _example_count(self, split: str) -> int:
        # The jitter makes new channels of the same users.
        return max(self.frame_count(split) or 0, DRAWN_EXAMPLES if split == "train" else DRAWN_EXAMPLES // 3)

    def _matrix(self, draws: Draws) -> Tensor:
        return self._classical_pilots if self.pilots == "designed" and self.design is None else super()._matrix(draws)

    @property
    def _profile(self) -> Tensor:
        """The share of the training channels' power along each column of D [n]."""
        fitted = self.replace(snr_db=0, rows=1, pilots="random")._rivals.remembered
        if "profile" not in fitted:
            power = abs2(self._drawn_channels("train") @ self.dictionary.conj()).mean(0)
            fitted["profile"] = power / power.sum()
        return fitted["profile"]

    @property
    def _classical_pilots(self) -> Tensor:
        """Of several designs, the one under which SBL does best on the validation frames."""
        at_random = self.replace(pilots="random")
        fitted = at_random._rivals.remembered
        if "pilots" not in fitted:
            site = self.dictionary, self._profile, self.rows, 1 / linear("snr_db", min(self.snr_db, 40))
            designs = [designed_pilots(*site, weight) for weight in CONFUSION_WEIGHTS]
            estimator = at_random._rivals.sbl
            errors = [Rivals(at_random._with_design(_Fixed(each)), self._examples).error(estimator) for each in designs]
            fitted["pilots"] = designs[errors.index(min(errors))]
        return fitted["pilots"]

    def prior(self) -> dict[str, Any]:
        noise_var = 1 / linear("snr_db", self.snr_db)
        return {"dictionary": self.dictionary, "variances": self._profile**PROFILE_EXPONENT, "noise_var": noise_var}

    def build_model(self, description: Mapping[str, Any]) -> nn.Module:
        if isinstance(description, Mapping):
            parts: dict[str, dict[str, Any]] = {
                "design": {"type": "PilotDesign", "rows": self.rows, "antennas": math.prod(self.array_shape)},
                "update": {"type": "ConvolutionalUpdate", "grid": list(self.grid) if len(self.grid) == 2 else None},
            }
            for name, sizes in parts.items():
                if isinstance(part := description.get(name), Mapping) and part.get("type") == sizes["type"]:
                    description = {**description, name: sizes | dict(part)}
        return super().build_model(description)

    def references(self, batch: Batch) -> dict[str, Samples]:
        """The fitted rivals on the same channels and noise, under random pilots and under the classical design."""
        if batch._origin is None:
            return {}
        _, draws, dtype = batch._origin
        found: dict[str, Samples] = {}
        for pilots, labels in (("random", (LMMSE, MIXTURE, TUNED_SBL)), ("designed", (MIXTURE, TUNED_SBL))):
            task = self.replace(pilots=pilots)
            frames = task.frames(draws.indices, draws.seed, draws.split_name, dtype, batch.inputs[1].device)
            found |= {f"{name}, {pilots} pilots": x for name, x in task._rivals.references(frames, labels).items()}
        return found

    def describe(self) -> dict[str, Any]:
        """A checkpoint must open without the user's file, so it names only a shipped path list."""
        is_shipped = self._set is not None and Path(self._set.name).suffix == ""
        without = dataclasses.replace(self, channels=None)
        return LinearTask.describe(without) | {"channels": self.channels.name if is_shipped else None}


class _Fixed(nn.Module):
    """A design with nothing to learn."""

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.matrix = matrix

    def forward(self) -> Tensor:
        return self.matrix
