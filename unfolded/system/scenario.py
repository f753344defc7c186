"""What is simulated: the geometry, the sizes and the waveform."""

import dataclasses
import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch

from unfolded.support.errors import check_choice, check_flag, check_integer, check_number, check_sizes, plain, require
from unfolded.support.runtime import full_precision
from unfolded.system.geometry.anchors import MAX_CLOCK_ERROR, Anchors
from unfolded.system.geometry.arrays import PAPER_AXES, PAPER_SPACING, Array
from unfolded.system.geometry.layout import as_tuples, check_arrays, check_shape, numbers
from unfolded.system.geometry.poses import MAX_ANGLE_ERROR
from unfolded.system.geometry.traced import TracedScene
from unfolded.system.waveform.band import MIN_SUBCARRIER_SPACING, SPEED_OF_LIGHT, Band
from unfolded.system.waveform.modulation import default_codebook, unit_energy
from unfolded.system.waveform.response import check_response

Point = tuple[float, float, float]

MAX_FRAME_ENTRIES = 2**27
# These need H, so stage 1 has random phases in their place.
DESIGNS_FOR_H = ("beams", "optimised", "learned")
PHASE_DESIGNS = ("random", "dft", "steered", *DESIGNS_FOR_H)


@dataclass(frozen=True, eq=False)
class Scenario:
    """What is simulated. The defaults are the paper's table, and lengths are in metres."""

    name: str = "paper"  # what results call the scenario
    bs_position: Point = (0.0, 0.0, 0.0)  # the centre of the base station (BS), [x, y, z] in metres
    # the centre of each RIS, in metres; their count is R
    ris_positions: tuple[Point, ...] = ((-30.0, 28.0, 21.0), (-20.0, 30.0, 20.0))
    site_position: Point = (10.0, 20.0, 5.0)  # the sender of stage 1, in metres
    # users are drawn uniformly between these limits of x, y and z, in metres
    user_region: tuple[tuple[float, float], ...] = ((10.0, 30.0), (5.0, 25.0), (0.0, 20.0))
    antennas: int = 16  # M, the antennas of the BS, which form a line unless `bs_shape` is given
    ris_shape: Any = (12, 12)  # the elements along an RIS's two axes, or one such pair for each RIS
    paths: Any = 3  # L, the paths from an RIS to the BS with the line of sight, or one count for each RIS
    sector: tuple[float, float] = (-0.7, 0.1)  # the limits of the angles of H's scattered paths, as direction cosines
    slots: int = 256  # T, the time slots of a frame
    data_power: Any = 0.5  # xi, the share of power on data, or one for each user; 0 is pure pilots
    # the SCMA codebook [K, C, S], which sets the users, codewords and bands; in a file, a name or a path
    codebook: np.ndarray = field(default_factory=default_codebook, repr=False)
    pilot_slots: int = 0  # if above 0, pilots fill this many first slots and data the rest
    pilot_share: float = 0.0  # like `pilot_slots`, but as a share of the slots
    hold_phases: bool = False  # keep one RIS configuration for the whole frame, as a link that does not sense
    # for semi-passive RISs, the elements along each axis that receive the users themselves
    active_shape: tuple[int, int] = (0, 0)
    phase_bits: int = 0  # the resolution of the RISs' phases, in bits; 0 is continuous
    phase_error_deg: float = 0.0  # the rms of each RIS element's fixed phase error, in degrees
    gain_error_db: float = 0.0  # the rms of each RIS element's fixed gain error, in dB
    ris_position_error: float = 0.0  # the rms of each RIS's shift from `ris_positions` along each axis, in metres
    hardware_seed: int = 0  # the seed of the site's fixed errors, which are the same in every frame
    power_spread_db: float = 0.0  # the users' powers are uniform over a range this wide, in dB
    user_paths: int = 1  # the paths from a user to each RIS, with the line of sight
    rician_k_db: float = 10.0  # the line of sight's power over that of a link's other paths together, in dB
    # a ray-traced path list in place of drawn paths and positions; in a file, a name or a path
    traced: TracedScene | None = field(default=None, repr=False)
    path_loss: str = "none"  # "none" gives every link unit power, and "free_space" the loss of its length
    wavelength: float = 0.0107  # in metres; it matters only for free-space loss, spherical waves and a wide band
    # the unit vectors along which an RIS's two element indices rise, or one such pair for each RIS; an RIS faces their
    # cross product
    ris_axes: Any = PAPER_AXES
    ris_spacing: Any = PAPER_SPACING  # between elements, in wavelengths: one, one for each axis, or a pair for each RIS
    bs_shape: tuple[int, int] | None = None  # the antennas along the two axes of a planar BS; it sets `antennas`
    bs_axes: Any = PAPER_AXES  # the unit vectors along which the BS's two antenna indices rise
    bs_spacing: Any = PAPER_SPACING  # between antennas, in wavelengths: one, or one for each axis
    wavefront: str = "plane"  # "plane" or "spherical": the shape of a sender's line of sight at the RISs
    # a sender's power straight to the BS over its power through the RISs, in dB; it rescales a path list's own direct
    # paths, and -inf removes them
    direct_path_db: float | None = None
    direct_paths: int = 3  # the paths of that direct link, with the line of sight
    frequency_offset: float = 0.0  # each link's offset is uniform within plus and minus this, in cycles per frame
    # "random"; "dft", with max(T, N) points and consecutive columns for each RIS; "steered" from a random point of
    # `user_region` to the BS; or a design for H: "beams", "optimised" or "learned"
    phase_design: str = "random"
    clip_level: float | None = None  # y's real and imaginary parts are clipped at so many of their standard deviations
    iq_image_db: float | None = None  # the power of the conjugate of y that the mixer adds, in dB
    phase_noise_deg: float = 0.0  # the rms of the oscillator's phase, in degrees; it is new in each slot
    interferer_db: float | None = None  # an interferer's power over y's during one burst of 5% of the slots, in dB
    # S of a wide band, a multiple of the codebook's bands, centred on the carrier of `wavelength`; 0 is the paper's
    # narrow band
    subcarriers: int = 0
    subcarrier_spacing: float = 120e3  # in Hz
    max_excess_delay: float = 100e-9  # a drawn scattered path is up to this later than its line of sight, in seconds
    # the rms of the users' clock offsets in seconds, which the receiver is told; 0 is synchronised. Without it they
    # are unknown, and drawn within 3.5% of a symbol either way
    clock_error: float | None = None
    bs_anchor: bool = False  # whether the BS's array is calibrated, so that a direct line of sight may help to locate
    direct_blockage: float = 0.0  # the probability that a user's direct line of sight is blocked
    ris_angle_error_deg: float = 0.0  # the rms of each RIS's rotation from `ris_axes` about each axis, in degrees
    antenna_phase_error_deg: float = 0.0  # the rms of each receiver chain's fixed phase error, in degrees
    # the rms of each receiver chain's fixed gain error, in dB; it scales the noise too
    antenna_gain_error_db: float = 0.0
    # what an element does when given a phase: "varactor", or rows of [commanded phase, amplitude, applied phase] with
    # phases in degrees; without it, elements are ideal
    element_response: Any = None
    activity: float = 1.0  # the probability that a user sends in a frame

    @full_precision()
    def __post_init__(self) -> None:
        require(self.name is not None, "scenario.name is empty. Give it a name, or leave it out.")
        positions = _numbers("ris_positions", self.ris_positions, (-1, 3), "a list of [x, y, z]")
        codebook = unit_energy(self.codebook)
        checked = {
            "name": str(self.name),
            "bs_position": _numbers("bs_position", self.bs_position, (3,), "[x, y, z]"),
            "ris_positions": positions,
            "site_position": _numbers("site_position", self.site_position, (3,), "[x, y, z]"),
            "user_region": _numbers("user_region", self.user_region, (3, 2), "[low, high] for each of x, y and z"),
            "antennas": check_integer("scenario.antennas", self.antennas),
            "ris_shape": check_shape("scenario.ris_shape", self.ris_shape, len(positions)),
            "paths": _path_counts(self.paths, len(positions)),
            "sector": _numbers("sector", self.sector, (2,), "[low, high]"),
            "slots": check_integer("scenario.slots", self.slots),
            "data_power": check_data_power("scenario.data_power", self.data_power, len(codebook)),
            "codebook": codebook,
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
            "wavefront": check_choice("scenario.wavefront", self.wavefront, ("plane", "spherical")),
            "direct_path_db": _optional("direct_path_db", self.direct_path_db, -200, 200, also=-math.inf),
            "direct_paths": check_integer("scenario.direct_paths", self.direct_paths, 1, 64),
            "frequency_offset": check_number("scenario.frequency_offset", self.frequency_offset, 0, 100),
            "phase_design": check_choice("scenario.phase_design", self.phase_design, PHASE_DESIGNS),
            "clip_level": _optional("clip_level", self.clip_level, 0.01, 1000),
            "iq_image_db": _optional("iq_image_db", self.iq_image_db, -200, 0),
            "phase_noise_deg": check_number("scenario.phase_noise_deg", self.phase_noise_deg, 0),
            "interferer_db": _optional("interferer_db", self.interferer_db, -200, 200),
            "subcarriers": check_integer("scenario.subcarriers", self.subcarriers, 0, 2**16),
            "subcarrier_spacing": check_number(
                "scenario.subcarrier_spacing (Hz)", self.subcarrier_spacing, MIN_SUBCARRIER_SPACING
            ),
            "max_excess_delay": check_number("scenario.max_excess_delay (seconds)", self.max_excess_delay, 0, 1e-3),
            "clock_error": _optional("clock_error (seconds)", self.clock_error, 0, MAX_CLOCK_ERROR),
            "bs_anchor": check_flag("scenario.bs_anchor", self.bs_anchor),
            "direct_blockage": check_number("scenario.direct_blockage", self.direct_blockage, 0, 1),
            "ris_angle_error_deg": check_number(
                "scenario.ris_angle_error_deg", self.ris_angle_error_deg, 0, MAX_ANGLE_ERROR
            ),
            "antenna_phase_error_deg": check_number(
                "scenario.antenna_phase_error_deg", self.antenna_phase_error_deg, 0
            ),
            "antenna_gain_error_db": check_number("scenario.antenna_gain_error_db", self.antenna_gain_error_db, 0, 40),
            "activity": check_number("scenario.activity", self.activity, 0, 1),
            "element_response": check_response(self.element_response),
            **check_arrays(vars(self), len(positions), "scenario."),
        }
        if self.bs_shape is not None:
            antennas = math.prod(checked["bs_shape"])
            require(
                self.antennas in (antennas, Scenario.antennas),
                f"scenario.bs_shape has {antennas} antennas, but scenario.antennas is {self.antennas}. Give only one.",
            )
            checked["antennas"] = antennas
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
            or (min(self.active_shape) >= 2 and bool((self.ris.shape >= self.active_shape).all())),
            "scenario.active_shape must be [0, 0], or at least 2 and at most scenario.ris_shape along both axes.",
        )
        require(
            self.active_shape == (0, 0) or self.direct_path_db is None,
            "With scenario.active_shape the BS receives nothing, so leave scenario.direct_path_db out.",
        )
        users, _, bands = self.codebook.shape
        if self.subcarriers:
            self._check_band(bands)
        if self.traced is not None:
            self._check_traced(self.traced)
        else:
            self.check_in_front("user_region", list(itertools.product(*self.user_region)))
            self.check_in_front("bs_position", [self.bs_position])
        # Stage 1 checks the site in any case. Those who simulate stage 2 alone need not move it.
        if self.site_position != Scenario.site_position:
            self.check_in_front("site_position", [self.site_position])
        per_slot = max(self.surfaces * self.elements, users * max(bands, self.subcarriers) * self.antennas)
        per_element = self.surfaces * max(users, self.subcarriers) * self.antennas
        require(
            max(self.slots * per_slot, per_element * self.elements) <= MAX_FRAME_ENTRIES,
            "One frame would take several GB. Lower scenario.slots, scenario.antennas or scenario.ris_shape"
            + (", or scenario.subcarriers." if self.subcarriers else "."),
        )

    def _check_band(self, bands: int) -> None:
        nearest = max(round(self.subcarriers / bands) * bands, bands, 2)
        require(
            self.subcarriers == nearest,
            f"scenario.subcarriers must be 0, or at least 2 and a multiple of the codebook's {bands} bands, such as "
            f"{nearest}, not {self.subcarriers}.",
        )
        require(
            self.subcarriers * self.subcarrier_spacing < SPEED_OF_LIGHT / self.wavelength / 2,
            "The band is over half as wide as its carrier. Lower scenario.subcarrier_spacing or scenario.wavelength.",
        )
        require(self.active_shape == (0, 0), "scenario.active_shape is for a narrow band. Leave subcarriers at 0.")

    def check_in_front(self, name: str, points: list[Any]) -> None:
        in_front = self.ris.faces(self.ris.toward(torch.tensor(points, dtype=torch.float64)[:, None])).all(0)
        behind = int(in_front.int().argmin())
        require(
            bool(in_front.all()),
            f"scenario.{name} reaches behind the RIS at {list(self.ris_positions[behind])}, which faces "
            f"{(self.ris.frame[behind, 2].round(3) + 0).tolist()}. Move it, or turn the RIS with scenario.ris_axes.",
        )

    def _check_traced(self, scene: TracedScene) -> None:
        require(isinstance(scene, TracedScene), "scenario.traced must name a path list. Use load_scenario.")
        surfaces, places, _ = scene.user_ris_gain.shape
        require(surfaces == self.surfaces, f"scenario.ris_positions must be those of the {surfaces} traced RISs.")
        require(places >= len(self.codebook), f"scenario.traced has {places} user positions, fewer than the users.")
        require(
            self.user_paths == 1 and self.ris_position_error == 0,
            "scenario.traced sets the paths, so leave scenario.user_paths at 1 and scenario.ris_position_error at 0.",
        )
        for link in ("ris_bs", "user_ris"):
            require(
                bool(scene.gains_in_front(link, self.ris).reshape(surfaces, -1).any(1).all()),
                f"Every path of {link}_gain is behind one of the RISs. Give ris_axes whose cross product faces them.",
            )

    @cached_property
    def ris(self) -> Array:
        wavelength = self.wavelength if self.wavefront == "spherical" else None
        return Array(self.ris_positions, self.ris_shape, self.ris_axes, self.ris_spacing, wavelength)

    @cached_property
    def bs(self) -> Array:
        return Array(self.bs_position, self.bs_shape or (self.antennas, 1), self.bs_axes, self.bs_spacing)

    @cached_property
    def band(self) -> Band | None:
        carrier, places = SPEED_OF_LIGHT / self.wavelength, np.arange(self.subcarriers) - (self.subcarriers - 1) / 2
        return Band(carrier + places * self.subcarrier_spacing, carrier) if self.subcarriers else None

    @cached_property
    def anchors(self) -> Anchors:
        return Anchors.of(self)

    @property
    def surfaces(self) -> int:
        """R."""
        return len(self.ris_positions)

    @property
    def elements(self) -> int:
        """N, of the largest RIS."""
        return self.ris.elements

    @property
    def leading_pilots(self) -> int:
        """How many first slots hold pilots alone; 0 where pilots are superimposed."""
        return min(self.slots, max(self.pilot_slots, math.ceil(self.pilot_share * self.slots)))

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with these fields changed."""
        for name in changes:
            check_choice("scenario option", name, SCENARIO_FIELDS)
        if "bs_shape" in changes and changes["bs_shape"] is not None:
            changes = {"antennas": Scenario.antennas} | changes
        elif changes.get("antennas", self.antennas) != self.antennas:
            changes = {"bs_shape": None} | changes
        return dataclasses.replace(self, **changes)

    def described(self) -> dict[str, Any]:
        """The fields that identify it. Those after `wavelength` count once set, so stored runs keep their identity."""
        always = SCENARIO_FIELDS[: SCENARIO_FIELDS.index("wavelength") + 1]
        values = {name: getattr(self, name) for name in SCENARIO_FIELDS}
        return {name: x for name, x in values.items() if name in always or x != getattr(Scenario, name)}


SCENARIO_FIELDS = tuple(entry.name for entry in dataclasses.fields(Scenario))


def check_data_power(name: str, value: Any, users: int | None = None) -> Any:
    """One share, or with `users` also a tuple of one for each."""
    if users is not None and (isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0):
        listed = numbers(name, value, [(users,), (1,)], f"one share, or one for each of the {users} users")
        shares = tuple(check_data_power(name, share) for share in listed)
        return shares if len(set(shares)) > 1 else shares[0]
    share = check_number(name, value, 0, 1)
    require(share < 1, f"{name} must be below 1: with no power left for pilots, no receiver can start.")
    return share


def _path_counts(value: Any, surfaces: int) -> Any:
    if not isinstance(value := plain(value), list):
        return check_integer("scenario.paths", value, 1, 64)
    return tuple(
        check_integer("scenario.paths", count, 1, 64) for count in check_sizes("scenario.paths", value, surfaces)
    )


def _optional(name: str, value: Any, low: float, high: float, also: float | None = None) -> float | None:
    value = plain(value)
    return value if value in (None, also) else check_number(f"scenario.{name}", value, low, high)


def _numbers(name: str, value: Any, shape: tuple[int, ...], expected: str) -> Any:
    return as_tuples(numbers(f"scenario.{name}", value, [shape], expected))
