"""A simulated calibration walk: its survey, and the least error that any calibration from it could leave."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.calibration.correction import phase_patterns
from unfolded.calibration.geometry import UNSURVEYED, pose_jacobian
from unfolded.calibration.result import Calibration
from unfolded.calibration.walk import calibrate
from unfolded.solvers.linalg import add_diagonal, cholesky, diagonal, inverse
from unfolded.support.tensors import cast
from unfolded.system.bounds import multi_user_bound
from unfolded.system.draws import Draws
from unfolded.system.fitting.shared import SharedFit
from unfolded.system.frames import FixedSiteObservation
from unfolded.system.geometry.anchors import Anchors
from unfolded.system.geometry.poses import POSE_SIZE, SLOPE, pose_covariance, survey_spread
from unfolded.system.scenario import Scenario
from unfolded.tasks.base import Batch


@dataclass(frozen=True)
class Walk:
    frames: Batch
    site: FixedSiteObservation | None  # where H is estimated
    surveyed: Tensor  # [B, K, 3], NaN where unknown
    survey_error: float

    @classmethod
    def of(
        cls, frames: Batch, site: FixedSiteObservation | None, points: int, survey_error: float, seed: int
    ) -> "Walk":
        """With so many of the users' positions surveyed. A larger survey holds all the points of a smaller one."""
        positions, draws = frames.truth.positions.double(), Draws(seed, "train", 1)
        is_surveyed = draws.each("surveyed", lambda rng: rng.permutation(positions[..., 0].numel()) < points)
        measured = positions + survey_error * draws.normal("survey errors", *positions.shape)[0]
        surveyed = measured.masked_fill(~is_surveyed.view(*positions.shape[:2], 1), math.nan)
        return cls(frames, site, surveyed, survey_error)

    @cached_property
    def calibration(self) -> Calibration:
        return calibrate(self.frames.inputs[0], self.surveyed, self.survey_error, site=self.site)

    def least_error(self, scenario: Scenario, later: Batch) -> Tensor:
        """The Bayesian Cramér-Rao bound [B, K] on the positions of `later` frames, over sites drawn as in `scenario`.

        The hardware counts as known, but for the slope of the elements' phases.
        """
        anchors, information, positions = _at_truth(self.frames)
        jacobian = torch.cat([pose_jacobian(anchors, positions), anchors.slopes(positions).flatten(1, 2)], -1)
        is_known = self.surveyed.flatten(0, 1).isfinite()
        own = pad(torch.where(is_known, max(self.survey_error, 1e-6), UNSURVEYED).double() ** -2, (0, 1))
        own[:, 3] = anchors.clock_precision
        shared = POSE_SIZE * scenario.surfaces
        normal = add_diagonal(jacobian.mT @ information @ jacobian, pad(own, (shared, 0)))

        spread = np.tile(np.pad(survey_spread(scenario), (0, POSE_SIZE - 6)), (scenario.surfaces, 1))
        lever = np.linalg.norm(phase_patterns(scenario.ris)[:, :2], axis=-1)
        spread[:, SLOPE] = math.radians(scenario.phase_error_deg) / np.where(lever == 0, 1, lever)
        prior = torch.tensor(spread).flatten()
        covariance = SharedFit.of(normal, 0 * normal[:, 0], shared).posterior(0 * prior, prior)[1]
        modes = (cholesky(covariance).mT * (prior > 0)).reshape(shared, -1, POSE_SIZE).numpy()

        anchors, information, positions = _at_truth(later)
        of_poses = pose_covariance(anchors, positions[:, None], modes)
        information = torch.linalg.solve(add_diagonal(information @ of_poses, 1.0), information)
        variance = diagonal(inverse(anchors.information(positions, information)))
        return variance[:, :3].sum(1).sqrt().view(len(later), -1)


def _at_truth(frames: Batch) -> tuple[Anchors, Tensor, Tensor]:
    """The anchors where they are, each user's information on its coordinates [U, A J, A J], and its position."""
    seen, truth = cast((frames.inputs[0], frames.truth), torch.complex128, "cpu")
    information, ris = multi_user_bound(seen, truth)._source_information, truth.true_ris or truth.ris
    assert information is not None
    anchors = seen.replace(ris_positions=ris.centre, ris_axes=ris.axes).anchors
    return anchors, information.flatten(0, 1), truth.positions.flatten(0, 1)
