"""How a model is trained."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from unfolded.support.errors import check_choice, check_integer, check_number, plain, require


@dataclass(frozen=True, kw_only=True)
class TrainerSettings:
    steps: int = 200
    batch_size: int = 8  # frames per process
    learning_rate: float = 0.02  # of the schedules
    network_learning_rate: float = 0.003  # of every other parameter
    design_learning_rate: float = 0.0  # of the model's design; 0 is `network_learning_rate`
    half_life: int = 1000  # steps in which they halve; `steps` has no say in it, so that a run can be extended
    gradient_clip: float = 1.0
    layer_decay: float = 0.3  # a layer's loss counts this much against the next one's; 0 keeps the last alone
    detach_every: int = 0  # gradients go back at most this many layers; 0 is no limit
    repeats: int = 2  # how often training repeats the last layer of a model that goes on past its learned ones
    frozen: list[str] = field(default_factory=list)  # parts of the model that stay as they are
    vary: Mapping[str, list[Any]] = field(default_factory=dict)  # each batch draws these task or scenario options
    validate_every: int = 50  # steps between validations, and between saves
    patience: int = 0  # stop after so many steps without a better validation, and keep the best; 0 never stops
    validation_frames: int = 32
    tuning_steps: int = 30  # for the rivals whose constants are tuned on the validation set; 0 leaves them out
    rival: Mapping[str, list[Any]] = field(default_factory=dict)  # values to try for the converged one's options
    rival_metric: str = ""  # what it is tuned for; by default the task's headline
    rival_frames: int = 0  # on how many frames; by default `validation_frames`
    rival_at: Mapping[str, Any] = field(default_factory=dict)  # task or scenario options of those frames
    processes: int = 1
    workers: int = 0  # per process, to simulate frames

    def __post_init__(self) -> None:
        values = vars(self)
        values.update(plain(values))
        for name in ("steps", "batch_size", "half_life", "validate_every", "validation_frames", "processes"):
            values[name] = check_integer(f"trainer.{name}", values[name])
        for name in ("tuning_steps", "workers", "detach_every", "repeats", "rival_frames", "patience"):
            values[name] = check_integer(f"trainer.{name}", values[name], 0)
        for name in ("learning_rate", "network_learning_rate", "gradient_clip"):
            check_number(f"trainer.{name}", values[name], 0, strict=True)
        check_number("trainer.design_learning_rate", self.design_learning_rate, 0)
        check_number("trainer.layer_decay", self.layer_decay, 0, 1)
        require(isinstance(self.frozen, list), f"trainer.frozen must be a list of names, not {self.frozen!r}.")
        require(
            isinstance(self.rival_at, Mapping),
            f"trainer.rival_at must give a value for each option, as in slots: 64, not {self.rival_at!r}.",
        )
        for name in ("vary", "rival"):
            require(
                isinstance(values[name], Mapping) and all(isinstance(x, list) and x for x in values[name].values()),
                f"trainer.{name} must give a list of values for each option, as in name: [1, 2], not {values[name]!r}.",
            )

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "TrainerSettings":
        for name in options:
            check_choice("trainer option", name, [entry.name for entry in dataclasses.fields(cls)])
        return cls(**options)


# These may change between a run and its resumption without changing what is learned.
FREE_ON_RESUME = (
    *("steps", "validate_every", "validation_frames", "patience", "workers"),
    *("tuning_steps", "rival", "rival_metric", "rival_frames", "rival_at"),
)
