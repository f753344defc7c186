"""How a model is trained."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from unfolded.errors import check_choice, check_integer, check_number, require


@dataclass(frozen=True, kw_only=True)
class TrainerSettings:
    steps: int = 200
    batch_size: int = 8  # frames per process
    learning_rate: float = 0.02  # of the schedules
    network_learning_rate: float = 0.003  # of the corrective networks
    half_life: int = 1000  # steps in which both halve; `steps` has no say in it, so that a run can be extended
    gradient_clip: float = 1.0
    layer_decay: float = 0.3  # a layer's loss counts this much against the next one's; 0 keeps the last alone
    detach_every: int = 0  # gradients go back at most this many layers; 0 is no limit
    frozen: list[str] = field(default_factory=list)  # parts of the model that stay classical
    vary: Mapping[str, list[Any]] = field(default_factory=dict)  # each batch draws these task or scenario options
    validate_every: int = 50  # steps between validations, and between saves
    validation_frames: int = 32
    tuning_steps: int = 30  # for the rival whose constants are tuned on the validation set; 0 leaves it out
    processes: int = 1
    workers: int = 0  # per process, to simulate frames

    def __post_init__(self) -> None:
        for name in ("steps", "batch_size", "half_life", "validate_every", "validation_frames", "processes"):
            check_integer(f"trainer.{name}", getattr(self, name))
        for name in ("tuning_steps", "workers", "detach_every"):
            check_integer(f"trainer.{name}", getattr(self, name), 0)
        for name in ("learning_rate", "network_learning_rate", "gradient_clip"):
            check_number(f"trainer.{name}", getattr(self, name), 0, strict=True)
        check_number("trainer.layer_decay", self.layer_decay, 0, 1)
        require(isinstance(self.frozen, list), f"trainer.frozen must be a list of names, not {self.frozen!r}.")
        require(
            isinstance(self.vary, Mapping) and all(isinstance(v, list | tuple) and v for v in self.vary.values()),
            f"trainer.vary must give a list of values for each option, such as snr_db: [0, 10], not {self.vary!r}.",
        )

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "TrainerSettings":
        for name in options:
            check_choice("trainer option", name, [entry.name for entry in dataclasses.fields(cls)])
        return cls(**options)


# These may change between a run and its resumption without changing what is learned.
FREE_ON_RESUME = ("steps", "validate_every", "validation_frames", "tuning_steps", "workers")
