"""The position bound over the service area, for comparing placements of the RISs."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.solvers.linalg import diagonal, inverse
from unfolded.support.errors import check_integer, check_number, require
from unfolded.support.runtime import full_precision
from unfolded.system.bounds import multi_user_bound
from unfolded.system.geometry.anchors import CANNOT_LOCATE
from unfolded.system.scenario import Scenario
from unfolded.system.simulate import simulate_multi_user


@dataclass(frozen=True)
class BoundMap:
    """The result of `position_bound_map`."""

    x: Tensor  # [X]
    y: Tensor  # [Y]
    z: float
    bound: Tensor  # [X, Y], root mean square over frames and users, in metres


@full_precision()
def position_bound_map(
    scenario: Scenario, ebn0_db: float, height: float | None = None, points: int = 41, frames: int = 20, seed: int = 0
) -> BoundMap:
    """The bound on a horizontal plane through the users' region, by default at its middle height.

    Under random RIS phases, the information on a link's angles and delay has the same distribution in every direction.
    So it is drawn once from `frames` frames, and only the geometry and the path loss change over the map. With other
    phases, or in the near field, that is an approximation. A direct path keeps its level beside the RISs' signal.
    """
    anchors = scenario.anchors
    require(anchors.can_locate, CANNOT_LOCATE)
    region = scenario.user_region
    z = sum(region[2]) / 2 if height is None else check_number("height", height)
    x, y = (
        torch.linspace(*limits, check_integer("points", points, 2, 201), dtype=torch.float64) for limits in region[:2]
    )
    places = torch.cartesian_prod(x, y, x.new_tensor([z]))
    ris, rays = scenario.ris, scenario.ris.toward(places[:, None])
    is_seen = pad(ris.faces(rays), (0, len(anchors) - len(ris)), value=True)
    variance = torch.zeros_like(places[:, 0])
    for index in range(check_integer("frames", frames)):
        observation, truth = simulate_multi_user(scenario, ebn0_db, [index], seed=seed, dtype=torch.complex128)
        information = multi_user_bound(observation, truth)._source_information
        assert information is not None
        amplitude = is_seen[None].double()  # [K or 1, places, A]
        if scenario.path_loss == "free_space":
            nearer = ris.toward(truth.positions[0, :, None, None]).norm(dim=-1) / rays.norm(dim=-1)
            at_bs = nearer.square().mean(-1, keepdim=True).sqrt()
            amplitude = amplitude * torch.cat([nearer, at_bs], -1)[..., : len(anchors)]
        amplitude = amplitude.repeat_interleave(anchors.coordinates, -1)
        precision = information[0, :, None] * amplitude[..., None] * amplitude[..., None, :]  # [K, places, A J, A J]
        covariance = inverse(anchors.information(places, precision))
        variance += diagonal(covariance)[..., :3].sum(-1).mean(0) / frames
    return BoundMap(x, y, z, variance.sqrt().view(points, points) * (ebn0_db < math.inf))
