"""What the tasks of the paper's two stages share."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from unfolded.data.scenarios import change_scenario
from unfolded.receivers import FixedSiteEstimate, MultiUserEstimate, make_receiver
from unfolded.receivers.memory import Sizes, frames_within
from unfolded.receivers.misfit import MISFIT_LIMIT_DB
from unfolded.support.errors import check_choice, check_flag, require
from unfolded.support.tensors import as_tensor, cast
from unfolded.system.draws import Draws
from unfolded.system.scenario import SCENARIO_FIELDS, Scenario
from unfolded.system.simulate import linear
from unfolded.tasks.base import Samples
from unfolded.tasks.metrics import Metric
from unfolded.tasks.shipped import ShippedTask, rows_of

SPECTRAL_EFFICIENCY = Metric("spectral_efficiency", "Spectral efficiency (bit/s/Hz)", "se", scale="linear")
THROUGHPUT = Metric("throughput", "Throughput (bits per block)", "throughput", scale="linear")
RELIABLE = Metric("reliable", "Marked reliable", "reliable", "rate", "linear")
MISFIT = Metric("misfit_db", "Median residual over noise (dB)", "misfit_db", "median", "linear")
UNEXPLAINED = Metric("unexplained", "Frames that the model does not explain", "unexplained", "rate", "linear")

# How many axes each of the simulator's own arrays has in one frame.
_AXES = {"ris_phases": 3, "ris_bs_channel": 3, "positions": 2}


def flag_samples(fields: Mapping[str, Tensor]) -> Samples:
    """What a receiver says of itself."""
    samples = {name: fields[name] for name in ("reliable", "misfit_db") if name in fields}
    return samples | ({"unexplained": fields["misfit_db"] > MISFIT_LIMIT_DB} if "misfit_db" in fields else {})


def whole_cascade(result: Any, observation: Any) -> Tensor | None:
    """That of a shipped estimate in double precision, with its direct paths and offsets."""
    if not isinstance(result, MultiUserEstimate | FixedSiteEstimate):
        return None
    estimate: Any = result
    return cast(replace(estimate, _state=None), torch.complex128).cascade(observation).detach()


@dataclass(frozen=True, kw_only=True)
class ReceiverTask(ShippedTask):
    """An array of the user's with a frame axis is a data set, which is divided among the splits."""

    optional: ClassVar[tuple[str, ...]] = ("ris_phases", "ris_bs_channel", "positions", "designer", "ris_response")

    snr_db: float
    # what is simulated: a name, a file or a `Scenario`; its options may be given directly too
    scenario: Scenario = field(default_factory=Scenario)
    noise_known: bool = False  # whether the receiver is told the noise variance
    ris_phases: Any = field(default=None, repr=False)  # your own RIS phases, as an array or a function
    ris_bs_channel: Any = field(default=None, repr=False)  # your own channel H, as an array or a function
    # your own function from the commanded factors to those that the RISs apply
    ris_response: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        linear("task.snr_db", self.snr_db)
        values = vars(self)
        values["noise_known"] = check_flag("task.noise_known", self.noise_known)
        for name in (name for name in _AXES if values.get(name) is not None and not callable(values[name])):
            values[name] = as_tensor(f"task.{name}", values[name])

    def _simulator_options(self, draws: Draws, dtype: torch.dtype, device: torch.device | str) -> dict[str, Any]:
        options = {
            "frames": draws.indices,
            "seed": draws.seed,
            "split": draws.split_name,
            "noise_known": self.noise_known,
            "ris_response": self.ris_response,
        }
        for name, own in self._own().items():
            if name in _AXES:
                axes = _AXES[name] + (name == "ris_bs_channel" and self.scenario.band is not None)
                is_data_set = isinstance(own, Tensor) and own.ndim > axes and len(own) > 1
                options[name] = own[rows_of(len(own), draws.split_name, draws.indices)] if is_data_set else own
        return options | {"dtype": dtype, "device": device}

    def options(self) -> list[str]:
        return [*super().options(), *SCENARIO_FIELDS]

    def replace(self, **changes: Any) -> Self:
        """With options of the task or of its scenario changed. `scenario` may name a file to lay over it."""
        own = super().options()
        for name in changes:
            check_choice(f"{self.kind} option", name, self.options())
        given = changes.get("scenario", {})
        base = given if isinstance(given, Scenario) else self.scenario
        layer = {} if given is base else dict(given) if isinstance(given, Mapping) else {"file": given}
        scenario = change_scenario(base, layer | {name: x for name, x in changes.items() if name not in own})
        mine = {name: x for name, x in changes.items() if name in own and name != "scenario"}
        return replace(self, **mine, scenario=scenario)

    @property
    def receives(self) -> str:
        """The kind of receiver that it takes."""
        return self.kind

    def suited_to(self, model: Any) -> Self:
        """A design chooses RIS phases, and only in the multi-user task."""
        return self

    def check_suits(self, model: Any) -> None:
        if getattr(model, "solves", None) != self.receives:
            super().check_suits(model)

    def batch_size(self, memory_gb: float = 1.0, models: Iterable[Any] = ()) -> int:
        return self.frames_within(memory_gb, models)

    def frames_within(self, memory_gb: float, models: Iterable[Any]) -> int:
        scenario = self.scenario
        users, _, bands = scenario.codebook.shape if self.receives == "multi_user" else (1, 1, 1)
        sizes = Sizes(
            scenario.slots, scenario.surfaces, scenario.elements, scenario.antennas, users, bands, scenario.subcarriers
        )
        return frames_within(memory_gb, sizes, models)

    def conditions(self) -> dict[str, Any]:
        own = [name for name in self._own() if name in (*_AXES, "ris_response")]
        name = f"{self.scenario.name} with own {' and '.join(own)}" if own else self.scenario.name
        return {"scenario": name, "slots": str(self.scenario.slots)}

    def build_model(self, description: Mapping[str, Any]) -> nn.Module:
        """A description, or a part of one, may start from a preset: {"receiver": "paper", "iterations": 5}."""

        def expanded(node: Any) -> Any:
            if isinstance(node, Mapping) and "receiver" in node and not isinstance(node["receiver"], Mapping):
                options = dict(node)
                require("type" not in options, "A model has a `type` or a `receiver`, not both.")
                return make_receiver(options.pop("receiver"), self.receives, **options).describe()
            return {key: expanded(value) for key, value in node.items()} if isinstance(node, Mapping) else node

        return super().build_model(expanded(description))
