"""The position bound over the service area, for comparing placements of the RISs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded.errors import check_integer, check_number, require
from unfolded.runtime import full_precision
from unfolded.solvers.linalg import inverse
from unfolded.system.bounds import multi_user_bound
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

    Under random RIS phases, the information on a link's angles has the same distribution in every direction. So it
    is drawn once from `frames` frames, and only the geometry and the path loss change over the map. With other
    phases, or in the near field, that is an approximation.
    """
    require(
        scenario.ris.can_locate, "A position needs two RISs, or spherical waves. Add one to scenario.ris_positions."
    )
    region = scenario.user_region
    z = sum(region[2]) / 2 if height is None else check_number("height", height)
    x, y = (
        torch.linspace(*limits, check_integer("points", points, 2, 201), dtype=torch.float64) for limits in region[:2]
    )
    places = torch.cartesian_prod(x, y, x.new_tensor([z]))
    ris, arrays = x.new_tensor(scenario.ris_positions), scenario.ris
    is_seen = arrays.tensor("senses", x) * arrays.faces(arrays.toward(places[:, None]))[..., None]
    jacobian = (arrays.sight_slopes(places[:, None]) * is_seen[..., None]).flatten(1, 2)
    variance = torch.zeros_like(places[:, 0])
    for index in range(check_integer("frames", frames)):
        observation, truth = simulate_multi_user(scenario, ebn0_db, [index], seed=seed, dtype=torch.complex128)
        covariance = multi_user_bound(observation, truth)._source_covariance
        assert covariance is not None
        information = inverse(covariance[0])[:, None]
        slopes = jacobian[None]
        if scenario.path_loss == "free_space":
            nearer = torch.cdist(truth.positions[0], ris)[:, None] / torch.cdist(places, ris)
            slopes = slopes * nearer.repeat_interleave(arrays.coordinates, -1)[..., None]
        variance += inverse(slopes.mT @ information @ slopes).diagonal(dim1=-2, dim2=-1).sum(-1).mean(0) / frames
    return BoundMap(x, y, z, variance.sqrt().view(points, points))
