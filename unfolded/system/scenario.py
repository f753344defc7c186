"""What is simulated: the geometry, the sizes and the waveform."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from unfolded.errors import InputError, check_choice, check_flag, check_integer, check_number, check_sizes, require
from unfolded.system.modulation import default_codebook, unit_energy
from unfolded.system.traced import TracedScene

Point = tuple[float, float, float]

MAX_FRAME_ENTRIES = 2**27


@dataclass(frozen=True, eq=False)
class Scenario:
    """The defaults are the paper's table. Lengths are in metres."""

    name: str = "paper"
    bs_position: Point = (0.0, 0.0, 0.0)
    ris_positions: tuple[Point, ...] = ((-30.0, 28.0, 21.0), (-20.0, 30.0, 20.0))
    site_position: Point = (10.0, 20.0, 5.0)
    user_region: tuple[tuple[float, float], ...] = ((10.0, 30.0), (5.0, 25.0), (0.0, 20.0))  # limits of x, y, z
    antennas: int = 16  # M
    ris_shape: tuple[int, int] = (12, 12)  # N_y, N_z
    paths: int = 3  # L, per RIS, the line of sight included
    sector: tuple[float, float] = (-0.7, 0.1)  # limits of the scattered paths' angles
    slots: int = 256  # T
    data_power: float = 0.5  # xi
    codebook: np.ndarray = field(default_factory=default_codebook, repr=False)  # [K, C, S]; sets K, C and S
    pilot_slots: int = 0  # if above 0, pilots fill this many first slots and data the rest, whatever data_power is
    pilot_share: float = 0.0  # the same, as a share of the slots
    hold_phases: bool = False  # one RIS configuration for the whole block, as in a link that does not sense
    active_shape: tuple[int, int] = (0, 0)  # semi-passive RISs: these elements of each receive the users themselves
    phase_bits: int = 0  # resolution of the RIS phases; 0 is continuous
    phase_error_deg: float = 0.0  # rms of each element's fixed phase error
    gain_error_db: float = 0.0  # rms of each element's fixed gain error
    ris_position_error: float = 0.0  # rms along each axis; the receiver is told `ris_positions` all the same
    hardware_seed: int = 0  # of those three
    power_spread_db: float = 0.0  # the users' powers are uniform in dB over a range this wide
    user_paths: int = 1  # per user link, the line of sight included
    rician_k_db: float = 10.0  # the line of sight's power over that of a user link's other paths
    traced: TracedScene | None = field(default=None, repr=False)  # takes the place of the drawn paths and positions
    path_loss: str = "none"  # or "free_space"
    wavelength: float = 0.0107  # 28 GHz; only free-space loss depends on it

    def __post_init__(self) -> None:
        require(self.name is not None, "scenario.name is empty. Give it a name, or leave it out.")
        checked = {
            "name": str(self.name),
            "bs_position": _numbers("bs_position", self.bs_position, (3,), "[x, y, z]"),
            "ris_positions": _numbers("ris_positions", self.ris_positions, (-1, 3), "a list of [x, y, z]"),
            "site_position": _numbers("site_position", self.site_position, (3,), "[x, y, z]"),
            "user_region": _numbers("user_region", self.user_region, (3, 2), "[low, high] for each of x, y and z"),
            "antennas": check_integer("scenario.antennas", self.antennas),
            "ris_shape": check_sizes("scenario.ris_shape", self.ris_shape, 2, low=2),
            "paths": check_integer("scenario.paths", self.paths, 1, 64),
            "sector": _numbers("sector", self.sector, (2,), "[low, high]"),
            "slots": check_integer("scenario.slots", self.slots),
            "data_power": check_data_power("scenario.data_power", self.data_power),
            "codebook": unit_energy(self.codebook),
            "pilot_slots": check_integer("scenario.pilot_slots", self.pilot_slots, 0),
            "pilot_share": check_number("scenario.pilot_share", self.pilot_share, 0, 1),
            "hold_phases": check_flag("scenario.hold_phases", self.hold_phases),
            "active_shape": check_sizes("scenario.active_shape", self.active_shape, 2, low=0),
            "phase_bits": check_integer("scenario.phase_bits", self.phase_bits, 0, 16),
            "phase_error_deg": check_number("scenario.phase_error_deg", self.phase_error_deg, 0),
            "gain_error_db": check_number("scenario.gain_error_db", self.gain_error_db, 0, 40),
            "ris_position_error": check_number("scenario.ris_position_error", self.ris_position_error, 0),
            "hardware_seed": check_integer("scenario.hardware_seed", self.hardware_seed, 0, 2**63 - 1),
            "power_spread_db": check_number("scenario.power_spread_db", self.power_spread_db, 0, 100),
            "user_paths": check_integer("scenario.user_paths", self.user_paths, 1, 64),
            "rician_k_db": check_number("scenario.rician_k_db", self.rician_k_db, -100, 100),
            "path_loss": check_choice("scenario.path_loss", self.path_loss, ("none", "free_space")),
            "wavelength": check_number("scenario.wavelength", self.wavelength, 0, strict=True),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check_consistency()

    def _check_consistency(self) -> None:
        low, high = self.sector
        require(
            -1 <= low < high <= 1 and low < 0.7 and high > -0.7,
            f"scenario.sector must rise within [-1, 1] and reach into (-0.7, 0.7), not {list(self.sector)}.",
        )
        require(all(a <= b for a, b in self.user_region), "scenario.user_region needs low <= high on every axis.")
        require(len(set(self.ris_positions)) == self.surfaces, "scenario.ris_positions must all differ.")
        require(
            self.active_shape == (0, 0)
            or all(2 <= a <= n for a, n in zip(self.active_shape, self.ris_shape, strict=True)),
            "scenario.active_shape must be [0, 0], or at least 2 and at most scenario.ris_shape along both axes.",
        )
        front = max(position[0] for position in self.ris_positions)
        nearest = {
            "user_region": self.user_region[0][0],
            "site_position": self.site_position[0],
            "bs_position": self.bs_position[0],
        }
        for name, x in nearest.items():
            require(x > front, f"scenario.{name} reaches behind an RIS. The RISs face +x, so keep x above {front:g}.")
        users, _, bands = self.codebook.shape
        if self.traced is not None:
            self._check_traced(self.traced)
        per_slot = max(self.surfaces * self.elements, users * bands * self.antennas)
        require(
            max(self.slots * per_slot, users * self.surfaces * self.elements * self.antennas) <= MAX_FRAME_ENTRIES,
            "One frame would take several GB. Lower scenario.slots, scenario.antennas or scenario.ris_shape.",
        )

    def _check_traced(self, scene: TracedScene) -> None:
        require(isinstance(scene, TracedScene), "scenario.traced must name a path list. Use load_scenario.")
        places, surfaces, _ = scene.user_gains.shape
        require(surfaces == self.surfaces, f"scenario.ris_positions must be those of the {surfaces} traced RISs.")
        require(places >= len(self.codebook), f"scenario.traced has {places} user positions, fewer than the users.")
        require(
            self.user_paths == 1 and self.ris_position_error == 0,
            "scenario.traced sets the paths, so leave scenario.user_paths at 1 and scenario.ris_position_error at 0.",
        )

    @property
    def surfaces(self) -> int:
        """R."""
        return len(self.ris_positions)

    @property
    def elements(self) -> int:
        """N."""
        return self.ris_shape[0] * self.ris_shape[1]

    @property
    def leading_pilots(self) -> int:
        """How many first slots hold pilots alone; 0 where pilots are superimposed."""
        return min(self.slots, max(self.pilot_slots, math.ceil(self.pilot_share * self.slots)))

    def replace(self, **changes: Any) -> "Scenario":
        for name in changes:
            check_choice("scenario option", name, SCENARIO_FIELDS)
        return dataclasses.replace(self, **changes)


SCENARIO_FIELDS = tuple(entry.name for entry in dataclasses.fields(Scenario))


def check_data_power(name: str, value: Any) -> float:
    share = check_number(name, value, 0, 1)
    require(share < 1, f"{name} must be below 1: with no power left for pilots, no receiver can start.")
    return share


def _numbers(name: str, value: Any, shape: tuple[int, ...], expected: str) -> tuple[Any, ...]:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    fits = array.ndim == len(shape) and all(want in (-1, got) for want, got in zip(shape, array.shape, strict=True))
    if not (fits and array.size and np.isfinite(array).all()):
        raise InputError(f"scenario.{name} must be {expected}, in finite numbers, not {value!r}.")
    return tuple(map(tuple, array.tolist())) if array.ndim == 2 else tuple(array.tolist())
