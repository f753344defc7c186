"""Where on the given walls the RISs should hang, and which way they should face.

Under random phases and free-space loss, a link's information on its angles and delay has a closed form, and the RISs'
add up. So each RIS in turn takes the best of many places while the others stay, first on a grid and then ever closer.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from unfolded.support.errors import check_choice, check_integer, check_number, require
from unfolded.support.runtime import full_precision
from unfolded.system.geometry.arrays import Array
from unfolded.system.geometry.layout import numbers
from unfolded.system.scenario import Scenario
from unfolded.system.waveform.band import SPEED_OF_LIGHT

OBJECTIVES = ("mean", "worst")
# Points along each axis: of the region, of a wall, and of the tilts.
REGION_POINTS, WALL_POINTS, TILT_POINTS = 6, 9, 3
BASELINE_POINTS = 33
STARTS, POLISHED, ZOOMS, TRIES = 16, 3, 40, 64
# Eb/N0 after the mean loss of the placement before.
USUAL_EBN0 = 10.0

# Centres [C, 3] and index axes [C, 2, 3].
Pose = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Placement:
    """The result of `place_ris`."""

    scenario: Scenario  # the given one with free-space loss, and with the RISs where they are best
    gain: float  # how many times lower the objective is than where they were


class _Walls:
    """A place is [wall, along, up, yaw, pitch, turned]: a number, four shares from -1 to 1, and a flag."""

    def __init__(self, corners: Any, toward: np.ndarray, max_tilt: float) -> None:
        first, second = numbers(
            "walls", corners, [(-1, 2, 3)], "a list of two opposite corners [x, y, z] for each"
        ).swapaxes(0, 1)
        span = second - first
        is_level = (span[:, 2] == 0) & (span[:, :2] != 0).all(1)
        require(bool(span[:, :2].any(1).all()), "Each of the walls needs corners that differ in x or y.")
        self.centre, self.max_tilt = (first + second) / 2, max_tilt
        self.along = span * np.where(is_level[:, None], [1, 0, 0], [1, 1, 0])
        self.up = span - self.along
        upward = np.where(is_level[:, None], [0, 1, 0], [0, 0, 1])
        normal = np.cross(self.along / np.linalg.norm(self.along, axis=1, keepdims=True), upward)
        normal *= np.where((normal * (toward - self.centre)).sum(1) < 0, -1, 1)[:, None]
        self.frame = np.stack([np.cross(-upward, normal), -upward, normal], 1)

    def grid(self, may_turn: bool) -> np.ndarray:
        on_wall, tilts = np.linspace(-1, 1, WALL_POINTS), np.linspace(-1, 1, TILT_POINTS) if self.max_tilt else [0]
        return np.array(
            list(itertools.product(range(len(self.centre)), on_wall, on_wall[::2], tilts, tilts, range(1 + may_turn)))
        )

    def pose(self, places: np.ndarray) -> Pose:
        wall = places[:, 0].astype(int)
        centres = self.centre[wall] + (places[:, 1:2] * self.along[wall] + places[:, 2:3] * self.up[wall]) / 2
        tilt = places[:, 3:5] / np.linalg.norm(places[:, 3:5], axis=1, keepdims=True).clip(1) * self.max_tilt
        angle = np.linalg.norm(tilt, axis=1, keepdims=True)
        sideways = (tilt[:, :, None] * self.frame[wall, :2]).sum(1) * np.sinc(angle / math.pi)
        normal = np.cos(angle) * self.frame[wall, 2] + sideways
        first = np.cross(self.frame[wall, 1], normal)
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        second = np.cross(normal, first)
        return centres, np.where(
            places[:, 5, None, None] > 0, np.stack([second, -first], 1), np.stack([first, second], 1)
        )


class _Site:
    def __init__(self, scenario: Scenario, objective: str) -> None:
        self.scenario, self.objective = scenario, objective
        # The worst place is on the region's edge, while a mean needs the middles of its cells.
        shares = (
            np.linspace(0, 1, REGION_POINTS)
            if objective == "worst"
            else (np.arange(REGION_POINTS) + 0.5) / REGION_POINTS
        )
        axes = [np.unique(low + (high - low) * shares) for low, high in scenario.user_region]
        self.points = torch.tensor(list(itertools.product(*axes)))
        self.corners = self.points.new_tensor(list(itertools.product(*scenario.user_region)))
        site = [scenario.site_position] * (scenario.site_position != Scenario.site_position)
        self.in_front = torch.cat([self.corners, self.points.new_tensor([scenario.bs_position, *site])])
        # Only a clock's prior and a direct path make the level matter. Both are weighed as the RISs now hang.
        now = self._gain(scenario.ris[:, None], self.points).mean(1)
        count, bands = scenario.codebook.shape[1:]
        words = scenario.slots * max(scenario.subcarriers // bands, 1)
        self.scale = USUAL_EBN0 * math.log2(count) * words * scenario.antennas / float(now.mean())
        self.direct_snr = 0.0
        if scenario.bs_anchor and scenario.direct_path_db is not None:
            others = (scenario.direct_paths > 1) * 10 ** (-scenario.rician_k_db / 10)
            through_ris = self.scale * float(now.numpy() @ scenario.ris.shape.prod(-1))
            self.direct_snr = 10 ** (scenario.direct_path_db / 10) * through_ris / (1 + others)

    def information(self, surface: int, centres: np.ndarray, axes: np.ndarray, points: Tensor | None = None) -> Tensor:
        """On a user's position and any clock [C, P, 3 or 4, same]. NaN where the RIS would not face everything."""
        own, points = self.scenario.ris[surface], self.points if points is None else points
        ris = Array(centres, own.shape, axes, own.spacing)[:, None]
        information = self._through(ris, points, self.scale * own.shape.prod() * self._gain(ris, points))
        depth = (ris.toward(self.in_front) * ris.tensor("frame", points)[..., 2, :]).sum(-1)
        # A margin keeps them in front once the result is rounded.
        is_allowed = (depth > 1e-4 * ris.toward(self.in_front).norm(dim=-1)).all(1)
        return information.masked_fill(~is_allowed[:, None, None, None], math.nan)

    def _gain(self, ris: Array, points: Tensor) -> Tensor:
        """Of both hops in free space, up to a constant."""
        to_bs = ris.toward(points.new_tensor(self.scenario.bs_position))
        return 1 / (to_bs.square().sum(-1) * ris.toward(points).square().sum(-1))

    def _through(self, array: Array, points: Tensor, snr: Tensor) -> Tensor:
        """The information from one line of sight to `array`, whose `snr` is summed over the frame."""
        slopes = array.sight_slopes(points) * array.tensor("slope_power", points).sqrt()[..., None]
        if (band := self.scenario.band) is not None:
            by_range = (
                pad(normalize(array.toward(points), dim=-1), (0, 1), value=1.0) * band.turning.std() * band.spacing
            )
            slopes = torch.cat([pad(slopes, (0, 1)), by_range[..., None, :] / SPEED_OF_LIGHT], -2)
        return 2 * snr[..., None, None] * slopes.mT @ slopes

    def cost(self, information: Tensor, points: Tensor | None = None) -> Tensor:
        """The objective [C], from the RISs' `information` and that of any direct line of sight."""
        scenario, points = self.scenario, self.points if points is None else points
        clear = 1 - scenario.direct_blockage if self.direct_snr else 0.0
        bound = (1 - clear) * self._bound(information) if clear < 1 else 0.0
        if clear:
            distance = (
                scenario.bs.toward(points).square().sum(-1) / scenario.bs.toward(self.points).square().sum(-1).mean()
            )
            bound = bound + clear * self._bound(
                information + self._through(scenario.bs, points, self.direct_snr / distance)
            )
        bound = torch.as_tensor(bound)
        return (bound.amax(-1) if self.objective == "worst" else bound.mean(-1)).nan_to_num(math.inf, math.inf)

    def _bound(self, information: Tensor) -> Tensor:
        """[C, P], from the trace of each inverse in closed form."""
        if self.scenario.band is not None:
            anchors, (own, with_clock) = self.scenario.anchors, information[..., :3, :].split([3, 1], -1)
            of_clock = information[..., 3:, 3:] + anchors.clock_precision
            information = own if anchors.clock_error == 0 else own - with_clock * with_clock.mT / of_clock
        (a, d, e), (_, b, f), (_, _, c) = (row.unbind(-1) for row in information.unbind(-2))
        determinant = a * (b * c - f * f) - d * (d * c - f * e) + e * (d * f - b * e)
        return ((a * b + b * c + a * c - d * d - e * e - f * f) / determinant.maximum(1e-15 * (a + b + c) ** 3)).sqrt()

    def cost_with_baseline(self, information: Tensor, kinds: list[int], poses: list[Pose]) -> np.ndarray:
        """The objective [C], where the worst place may also be one nearest to the line through two RISs.

        The bound has no limit on that line, and a search would learn to pass it between any fixed points.
        """
        cost = self.cost(information)
        if self.objective == "worst" and len(poses) > 1:
            start, end = (torch.as_tensor(centres)[:, None] for centres, _ in poses[:2])
            along = normalize(end - start, dim=-1)  # [C, 1, 3]
            reach = ((self.corners - start) * along).sum(-1, keepdim=True)
            shares = torch.linspace(0, 1, BASELINE_POINTS, dtype=reach.dtype, device=reach.device)[:, None]
            on_line = start + reach.amin(1, True).lerp(reach.amax(1, True), shares) * along
            nearest = on_line.clamp(self.corners.amin(0), self.corners.amax(0))
            there = sum(self.information(kind, *pose, nearest) for kind, pose in zip(kinds, poses, strict=True))
            cost = cost.maximum(self.cost(torch.as_tensor(there), nearest))
        return cost.numpy()


@full_precision()
def place_ris(
    scenario: Scenario, walls: Any, objective: str = "mean", surfaces: int | None = None, max_tilt_deg: float = 30.0
) -> Placement:
    """The positions and orientations that minimise the position bound over `scenario.user_region`.

    The bound is a lone user's, for random phases, plane waves and free-space loss on both hops. It counts the
    scenario's delays, and with `bs_anchor` its direct line of sight, whose level stays what it is before.

    Args:
        walls: two opposite corners [x, y, z] of each. A wall is vertical, or a ceiling if its corners are level.
        objective: the "mean" or the "worst" of the bound over the region.
        surfaces: how many RISs; by default as many as the scenario has.
        max_tilt_deg: how far an RIS may face away from its wall's normal.
    """
    require(scenario.traced is None, "Ray-traced paths hold for one placement alone. Leave scenario.traced out.")
    site = _Site(scenario, check_choice("objective", objective, OBJECTIVES))
    count = check_integer("surfaces", scenario.surfaces if surfaces is None else surfaces, 1, 16)
    has_distance = scenario.band is not None and scenario.clock_error is not None
    has_distance |= site.direct_snr > 0 and scenario.direct_blockage == 0
    require(
        count > 1 or has_distance,
        "surfaces must be at least 2. One needs subcarriers with a clock_error, or bs_anchor with a direct path.",
    )
    is_alike = all(np.ndim(getattr(scenario, name)) < axes for name, axes in _PER_RIS.items())
    require(
        count == scenario.surfaces or is_alike, "The scenario's RISs differ from each other, so leave surfaces out."
    )
    tilt = math.radians(check_number("max_tilt_deg", max_tilt_deg, 0, 80))
    search = _Search(site, _Walls(walls, np.mean(scenario.user_region, 1), tilt), count)
    starts = sorted((search.on_grid() for _ in range(STARTS)), key=lambda found: found[0])
    distinct = list({round(math.log(cost), 6): places for cost, places in starts if cost < math.inf}.values())
    require(
        len(distinct) > 0, "No RISs on these walls face the whole region and the BS. Add a wall, or raise max_tilt_deg."
    )
    cost, places = min((search.polished(places) for places in distinct[:POLISHED]), key=lambda found: found[0])

    centres, axes = search.walls.pose(places)
    placed = scenario.replace(
        ris_positions=centres.round(6) + 0,
        ris_axes=axes.round(14) + 0,
        path_loss="free_space",
        name=f"{scenario.name}_placed",
    )
    ris = scenario.ris
    poses = [(ris.centre[r, None], ris.axes[r, None]) for r in range(len(ris))]
    before = torch.stack([site.information(r, *pose) for r, pose in enumerate(poses)]).sum(0)
    return Placement(placed, float(site.cost_with_baseline(before, list(range(len(ris))), poses)[0]) / cost)


# How many axes a scenario's field has if it is given for each RIS.
_PER_RIS = {"ris_shape": 2, "ris_spacing": 2, "paths": 1}


class _Search:
    def __init__(self, site: _Site, walls: _Walls, count: int) -> None:
        self.site, self.walls, self.rng = site, walls, np.random.default_rng(0)
        ris = site.scenario.ris
        self.kinds = [surface % len(ris) for surface in range(count)]
        grid = walls.grid(may_turn=bool((np.diff(ris.shape * ris.spacing) != 0).any()))
        on_the_grid = {kind: site.information(kind, *walls.pose(grid)) for kind in set(self.kinds)}
        is_allowed = on_the_grid[0][:, 0, 0, 0].isfinite()
        self.grid = grid[is_allowed.numpy()]
        self.on_the_grid = {kind: information[is_allowed] for kind, information in on_the_grid.items()}
        self.centres, self.best_moves = walls.pose(self.grid)[0], dict[Any, tuple[float, int]]()
        # RISs must not overlap.
        self.gap = max(2 * float(ris.radius.max()) * site.scenario.wavelength, 1e-3)

    def on_grid(self) -> tuple[float, np.ndarray]:
        """From a random start, until no RIS has a better place on the grid."""
        if len(self.grid) == 0:
            return math.inf, self.grid
        chosen, cost = self.rng.integers(len(self.grid), size=len(self.kinds)).tolist(), math.inf
        while True:
            before = cost
            for surface in range(len(chosen)):
                others = tuple((self.kinds[other], at) for other, at in enumerate(chosen) if other != surface)
                cost, chosen[surface] = self._best_move(self.kinds[surface], others)
            if cost >= before * (1 - 1e-9):
                return cost, self.grid[chosen]

    def polished(self, places: np.ndarray) -> tuple[float, np.ndarray]:
        """Random moves of all RISs at once, ever shorter: the worst place may yield to no move of one alone."""
        cost = math.inf
        for zoom in range(ZOOMS):
            moves = self.rng.normal(size=(TRIES, len(places), 4)) * [0.3, 0.3, 1, 1] * 0.88**zoom
            moves *= (self.rng.random((TRIES, len(places), 1)) < 0.7) * (self.rng.random(moves.shape) < 0.7)
            tried = np.repeat(places[None], TRIES, 0)
            tried[1:, :, 1:5] = (tried[1:, :, 1:5] + moves[1:]).clip(-1, 1)
            poses = [self.walls.pose(tried[:, surface]) for surface in range(len(places))]
            total = torch.stack(
                [self.site.information(kind, *pose) for kind, pose in zip(self.kinds, poses, strict=True)]
            )
            costs = self.site.cost_with_baseline(total.sum(0), self.kinds, poses)
            for (first, _), (second, _) in itertools.combinations(poses, 2):
                costs[np.linalg.norm(first - second, axis=1) < self.gap] = math.inf
            cost, places = float(costs.min()), tried[costs.argmin()]
        return cost, places

    def _best_move(self, kind: int, others: tuple[tuple[int, int], ...]) -> tuple[float, int]:
        """The cost and the grid's number of one RIS's best place, beside `others` of (kind, number)."""
        if (kind, others) not in self.best_moves:
            rest = sum(self.on_the_grid[other][at] for other, at in others)
            gaps = np.linalg.norm(self.centres[:, None] - self.centres[[at for _, at in others]], axis=-1).min(
                1, initial=math.inf
            )
            poses = [self.walls.pose(places) for places in (self.grid, *(self.grid[[at]] for _, at in others))]
            kinds = [kind, *(other for other, _ in others)]
            costs = self.site.cost_with_baseline(self.on_the_grid[kind] + rest, kinds, poses)
            costs[gaps < self.gap] = math.inf
            self.best_moves[kind, others] = float(costs.min()), int(costs.argmin())
        return self.best_moves[kind, others]
