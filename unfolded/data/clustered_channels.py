"""Channels of one array: simulated clusters of rays, a path list's, or the user's own from a file."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.data.arrays import check_finite, list_arrays, read_arrays, require_array
from unfolded.data.scenarios import change_scenario
from unfolded.data.sparse_files import numbered_groups
from unfolded.support.errors import require
from unfolded.support.files import as_path, find, shipped
from unfolded.support.tensors import abs2, digest, rms
from unfolded.system.draws import Draws
from unfolded.system.geometry.arrays import Array, phasor
from unfolded.system.scenario import Scenario

RAYS = 20  # in each cluster
SECTOR_DEG = 60.0  # the clusters' centres lie within this of the normal
# What mixed channels draw from, frame by frame. Spreads are log-uniform, from specular to diffuse.
MOST_CLUSTERS = 6
SPREADS_DEG = (0.05, 6.0)
POWER_RANGE_DB = 30.0
# A file's channels are split in five, for training, validation and testing.
FEWEST_CHANNELS = 5
# Of a traced user, so many of the strongest paths make its channel.
SITE_PATHS = 12


@dataclass(frozen=True)
class Rays:
    cosines: Tensor  # of each ray's direction to the array's axes [B, P, 1 or 2]
    power: Tensor  # the variance of its gain [B, P], with a sum of 1
    centres_deg: Tensor  # of the clusters, each of which has a run of RAYS rays [B, clusters, 1 or 2]


@dataclass(frozen=True, eq=False)
class ChannelSet:
    """The channels of a file, or the users of a path list, whose paths get new phases in every frame."""

    paths: Tensor = field(repr=False)  # [B, P, N], whose sum is a channel; a file's has one
    shape: tuple[int, ...]  # (N,) or (N1, N2)
    groups: Tensor | None = field(repr=False)  # [B], numbered from 0
    name: str
    source: str
    has_paths: bool = False

    def __len__(self) -> int:
        return len(self.paths)

    def drawn(self, draws: Draws, rows: list[int]) -> Tensor:
        """h [B, N], each of unit power per antenna."""
        if not self.has_paths:
            return self.paths[rows, 0]
        phases = phasor(2 * math.pi * draws.uniform("path phases", 1, self.paths.shape[1]))
        channels = (phases @ self.paths[rows])[:, 0]
        return channels / rms(channels, 1)[:, None]

    def groups_of(self, rows: list[int]) -> Tensor | None:
        return None if self.groups is None else self.groups[rows]


@lru_cache(maxsize=8)
def array_of(shape: tuple[int, ...]) -> Array:
    """A line or a plane at half a wavelength."""
    return Array((0, 0, 0), (*shape, 1)[:2])


def draw_rays(draws: Draws, array: Array, clusters: int, spread_deg: float) -> Rays:
    """Clusters of equal power, whose rays have Laplacian offsets of standard deviation `spread_deg`."""
    power = torch.ones(len(draws), clusters, dtype=torch.float64)
    return _rays(draws, array, power, spread_deg * power)


def draw_mixed_rays(draws: Draws, array: Array) -> Rays:
    """Each frame has its own number of clusters and its own spread. In half the frames, the clusters differ too."""
    count = 1 + draws.integers("clusters", MOST_CLUSTERS, 1)
    typical, is_uneven = draws.uniform("spread", 1), draws.uniform("uneven", 1) < 0.5
    own_spread, own_level = draws.uniform("each cluster", 2, MOST_CLUSTERS).unbind(1)  # [B, clusters]
    narrowest, widest = SPREADS_DEG
    # The square root gives more of the frames wide clusters, which are the harder to learn.
    spread = narrowest * (widest / narrowest) ** (typical * torch.where(is_uneven, own_spread, 1)).sqrt()
    power = 10 ** (-POWER_RANGE_DB / 10 * own_level * is_uneven)
    return _rays(draws, array, power * (torch.arange(MOST_CLUSTERS) < count), spread)


def _rays(draws: Draws, array: Array, power: Tensor, spread_deg: Tensor) -> Rays:
    """From each cluster's `power` and spread [B, clusters]. On a plane, a ray has an azimuth and an elevation."""
    clusters, axes = power.shape[1], array.angle_count
    centres = SECTOR_DEG * (2 * draws.uniform("centres", clusters, 1, axes) - 1)
    offsets = draws.each("offsets", lambda rng: rng.laplace(scale=math.sqrt(0.5), size=(clusters, RAYS, axes)))
    angles = (centres + spread_deg[..., None, None] * offsets).deg2rad().flatten(1, 2)  # [B, P, axes]
    cosines = angles.sin()
    if axes == 2:
        cosines[..., 0] *= angles[..., 1].cos()
    power = power.repeat_interleave(RAYS, 1)
    return Rays(cosines, power / power.sum(1, keepdim=True), centres[:, :, 0])


def draw_channels(draws: Draws, array: Array, rays: Rays) -> Tensor:
    """h [B, N], with Gaussian gains, each scaled to unit power per antenna."""
    gains = draws.complex_normal("gains", rays.power.shape[1]) * rays.power.sqrt()
    channels = (gains[:, None] @ array.response(rays.cosines, centred=False))[:, 0]
    return channels / abs2(channels).mean(1, keepdim=True).sqrt()


def covariance_of(array: Array, rays: Rays) -> Tensor:
    """E[h h^H] over the rays' gains [B, N, N]."""
    responses = array.response(rays.cosines, centred=False) * rays.power.sqrt()[..., None]
    return responses.mT @ responses.conj()


def dictionary(array: Array, grid: tuple[int, ...]) -> Tensor:
    """D [N, n]: unit-norm responses in order of their cosines, over one period, and on a plane row by row."""
    lines = [
        period * (torch.arange(points, dtype=torch.float64, device="cpu") / points - 0.5)
        for period, points in zip(array.period.tolist(), grid, strict=False)
    ]
    cosines = torch.cartesian_prod(*lines).reshape(-1, len(grid))
    return array.response(cosines, centred=False).mT / math.sqrt(array.elements)


def read_channels(path: Any) -> ChannelSet:
    path = as_path("task.channels", path)
    arrays = read_arrays(path, ["h", "group", "format_version"])
    require_array(path, "h", arrays, "A file of channels needs h [B, N], or [B, N1, N2] for a plane.")
    check_finite(arrays, real=["group"])
    channels = torch.from_numpy(np.array(arrays["h"], complex))
    require(
        channels.ndim in (2, 3) and len(channels) >= FEWEST_CHANNELS and min(channels.shape[1:]) > 1,
        f"h must have shape [B, N] or [B, N1, N2], with at least {FEWEST_CHANNELS} channels and 2 antennas along each "
        f"axis, not {list(channels.shape)}.",
    )
    shape, channels = tuple(channels.shape[1:]), channels.flatten(1)
    require(bool(channels.any(1).all()), "h is all zero in a frame, which has no NMSE. Leave that frame out.")
    groups = numbered_groups(arrays.get("group"), len(channels))
    paths = (channels / rms(channels, 1)[:, None])[:, None]
    return ChannelSet(paths, shape, groups, str(path), f"file with SHA-256 of h {digest([channels])}")


def read_site(name_or_path: str, ris: int, shape: tuple[int, ...]) -> ChannelSet:
    """A file of channels, or what an array of this `shape` sees of a path list's users at one of its RISs."""
    path = find("task.channels", name_or_path, shipped("datasets") / "raytraced", ".npz")
    status = path.stat()
    return _site(name_or_path, path, ris, shape, (status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=4)
def _site(name: str, path: Path, ris: int, shape: tuple[int, ...], version: tuple[int, int]) -> ChannelSet:
    if "user_ris_gain" not in list_arrays(path):
        return read_channels(path)
    scenario = change_scenario(Scenario(), {"traced": str(path)})
    scene: Any = scenario.traced
    require(ris < scenario.surfaces, f"task.ris must be below {scenario.surfaces}: the path list has no more RISs.")
    gains = torch.tensor(scene.gains_in_front("user_ris", scenario.ris)[ris])  # [U, P]
    cosines = scenario.ris[ris].angles_along(torch.tensor(scene.user_ris_dir_ris[ris]))[..., : len(shape)]
    is_heard = gains.any(1)
    strongest = abs2(gains).argsort(1, descending=True)[:, :SITE_PATHS]
    responses = array_of(shape).response(cosines.take_along_dim(strongest[..., None], 1), centred=False)
    paths = (gains.gather(1, strongest)[..., None] * responses)[is_heard]
    require(len(paths) >= FEWEST_CHANNELS, f"RIS {ris} hears {len(paths)} users. Trace at least {FEWEST_CHANNELS}.")
    source = f"path list with SHA-256 {digest([gains, cosines])[:16]}"
    return ChannelSet(paths, shape, torch.arange(len(paths)), name, source, has_paths=True)
