"""`calibrate`: the receiver and the two fits take turns on the frames of a short walk."""

import functools
import operator
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from unfolded.calibration.correction import SiteCorrection
from unfolded.calibration.curves import FourierCurve, OwnCurve
from unfolded.calibration.geometry import PoseModel
from unfolded.calibration.hardware import MAX_ELEMENTS, HardwareFit, fits_elements, stepped
from unfolded.calibration.result import Calibration
from unfolded.calibration.survey import MAX_SURVEY_ERROR, Trusted, checked_survey, require_spread, trusted_fit
from unfolded.receivers import Reason, make_receiver
from unfolded.receivers.memory import Sizes, frames_within
from unfolded.receivers.misfit import ADVICE, MISFIT_LIMIT_DB
from unfolded.receivers.multi_user.pipeline import Reception, receive
from unfolded.receivers.multi_user.position.triangulate import Sightings
from unfolded.support.errors import check_number, notify, require
from unfolded.support.runtime import full_precision
from unfolded.support.tensors import cast, chunks, constant, joined, map_tensors, take
from unfolded.system.frames import FixedSiteObservation, MultiUserObservation

# The first steps, which are long, need only so many frames.
FIRST_FRAMES = 5
# The most steps without reflections and with them on those frames, and then on all.
MOST_STEPS = (10, 6, 4)
# The hardware has settled once a step's mean square, in standard deviations, is below this times what noise explains.
SETTLED_STEP = 3.0
# The receiver's rounds while much is still unexplained, since it would then use all that it may.
ROUGH_ROUNDS = 8
# In a rough pass, a path of H must explain this share of all that is left unexplained.
STRONG_PATH = 0.5
MEMORY_GB = 0.5
# With these, the coordinates themselves are uncertain. The other reasons may only mean that the poses are wrong.
_NOT_HEARD = (Reason.NOT_FINITE, Reason.WEAK_SIGNAL)
_BADLY_RECEIVED = (*_NOT_HEARD, Reason.AMBIGUOUS, Reason.UNEXPLAINED)


@full_precision()
@torch.no_grad()
def calibrate(
    observation: MultiUserObservation,
    surveyed: Any,
    survey_error: float = 0.001,
    response: nn.Module | None = None,
    site: FixedSiteObservation | None = None,
    progress: bool = False,
) -> Calibration:
    """Fits the RISs' poses, their elements' gains and response, and the antennas' gains.

    Args:
        observation: frames of one site, as recorded. Thirty frames of six users are plenty.
        surveyed: the users' positions [B, K, 3] in metres, NaN where unknown. It takes three that are not on a line.
        survey_error: their standard deviation along each axis, in metres.
        response: a module from the commanded factors [B, R, T, N] to the applied ones, to stand in for the response
            curve. A copy's parameters are fitted, starting from its own.
        site: the frames of stage 1 that H was estimated from, one for each frame or one for all. H is then estimated
            anew as the calibration improves, since bad hardware spoils that estimate too.
        progress: whether to show a bar.
    """
    require(
        isinstance(observation, MultiUserObservation), "calibrate takes a MultiUserObservation, as of load_capture."
    )
    observation.check()
    require(observation.pose_error is None, "This observation is calibrated already. Give the frames as recorded.")
    require(not observation.y.is_meta, "calibrate needs data, so the observation cannot be on the meta device.")
    frames, users = observation.pilots.shape[:2]
    points = checked_survey(surveyed, frames, users)
    survey_error = check_number("survey_error (in metres)", survey_error, 0, MAX_SURVEY_ERROR)
    correction = SiteCorrection.none(observation, FourierCurve() if response is None else OwnCurve(response))
    if site is not None:
        require(isinstance(site, FixedSiteObservation), "site must be a FixedSiteObservation, as of load_capture.")
        require(len(site.y) in (1, frames), f"site must have one frame, or one for each of the {frames} frames.")
        correction.check_suits(site)
        correction = replace(correction, estimates_h=True)
    if not fits_elements(correction):
        notify(f"The RISs have over {MAX_ELEMENTS} elements in all, so their gains are left at nominal.")

    with tqdm(total=4 * frames, desc="calibrating", unit="frame", mininterval=1, disable=not progress) as bar:
        # Wrong poses would have every direct line of sight fail its test.
        walk = _Walk(observation.replace(bs_anchor=False), site, bar)
        correction = walk.with_hardware(correction)
        correction, trusted, misfit_db = walk.with_poses(correction, points, survey_error)
        bar.update(bar.total - bar.n)

    is_point = points[:, 0].isfinite()
    left_out = np.argwhere((is_point & ~trusted.is_used).view(frames, users).numpy())
    counts = np.array([frames, int((is_point & trusted.is_used).sum()), int((~is_point & trusted.is_used).sum())])
    found = Calibration(correction, left_out, counts, trusted.survey_error, misfit_db)
    if len(left_out):
        notify(found._left_out_in_words())
    if trusted.survey_error > survey_error:
        notify(f"The surveyed positions fit worse than stated, so survey_error is taken as {trusted.survey_error:g} m.")
    if misfit_db > MISFIT_LIMIT_DB:
        advice = "If H was estimated on this hardware, give those frames as `site`. " * (site is None) + ADVICE
        notify(f"After calibration, the residual is still {misfit_db:.0f} dB above the noise. {advice}")
    return found


class _Walk:
    def __init__(self, observation: MultiUserObservation, site: FixedSiteObservation | None, bar: Any) -> None:
        self.observation, self.site, self.bar, self.frames = observation, site, bar, len(observation.y)
        self.batch_size = frames_within(MEMORY_GB, Sizes.of(observation), [make_receiver()])

    def _received(
        self, correction: SiteCorrection, frames: list[int], is_rough: bool = False
    ) -> Iterator[tuple[Any, Reception]]:
        """Batches of those frames as recorded, each with the estimate once it is corrected.

        Errors of the hardware look like many weak paths, which would hide them. So a rough pass fits none of those.
        """
        receiver = make_receiver(reflections=None, iterations=ROUGH_ROUNDS) if is_rough else make_receiver()
        for some in chunks(len(frames), self.batch_size):
            batch = take(self.observation, numbers := frames[some.start : some.stop])
            if self.site is not None:
                site = correction(take(self.site, numbers if len(self.site.y) > 1 else [0]))
                refine = {"significance": STRONG_PATH * site.y[0].numel()} if is_rough else {}
                found = make_receiver(kind="fixed_site", refine=refine)(site)
                told = {"ris_bs_channel": found.ris_bs_channel, "channel_error": found.channel_error()}
                batch = batch.replace(**{name: x.expand(len(numbers), *x.shape[1:]) for name, x in told.items()})
            yield batch, receive(receiver, correction(batch))
            # How many steps it takes is not known in advance.
            self.bar.total = max(self.bar.total, self.bar.n + len(some) + 1)
            self.bar.update(len(some))

    def _hardware_fits(self, correction: SiteCorrection, frames: list[int], is_rough: bool) -> Iterator[HardwareFit]:
        for batch, reception in self._received(correction, frames, is_rough):
            commanded = constant(batch.ris_phases, batch.y).to(batch.y.dtype)
            # One frame at a time, since each has a normal matrix of its own over all the elements.
            for frame in range(len(commanded)):
                own = slice(frame, frame + 1)
                fit = HardwareFit.of(take(reception.state, own), commanded[own], correction)
                if reception.state.problem.finite[frame] and fit.information.isfinite().all():
                    yield fit

    def with_hardware(self, correction: SiteCorrection) -> SiteCorrection:
        every = list(range(self.frames))
        first = sorted({*np.linspace(0, self.frames - 1, FIRST_FRAMES).round().astype(int).tolist()})
        commanded = constant(self.observation.ris_phases[:1], self.observation.y).to(self.observation.y.dtype)
        for is_rough, frames, steps in zip((True, False, False), (first, first, every), MOST_STEPS, strict=True):
            for _ in range(steps):
                fits = self._hardware_fits(correction, frames, is_rough)
                if (start := next(fits, None)) is None:
                    break
                correction, size = stepped(correction, functools.reduce(operator.add, fits, start), commanded)
                if size < SETTLED_STEP * len(frames) / len(first):
                    break
        return correction

    def _sightings(self, correction: SiteCorrection) -> tuple[Sightings, Tensor, Tensor, float]:
        """Of every frame's users in a row: also their positions and reasons, and the frames' median misfit in dB."""
        parts: list[Any] = [
            (found.sightings, found.estimate.positions, found.estimate.reason, found.estimate.misfit_db)
            for _, found in self._received(correction, list(range(self.frames)))
        ]
        *by_user, misfit_db = cast(joined(parts), torch.float64, "cpu")
        seen, positions, reasons = map_tensors(lambda x: x.flatten(0, 1).nan_to_num(0), tuple(by_user))
        return seen, positions, reasons, float(np.nanmedian(misfit_db))

    def with_poses(
        self, correction: SiteCorrection, points: Tensor, error: float
    ) -> tuple[SiteCorrection, Trusted, float]:
        """From the surveyed users alone at first. Those poses locate the others well enough for them to join."""
        anchors, is_point = self.observation.anchors, points[:, 0].isfinite()
        is_suspect = torch.zeros_like(is_point)
        for is_final in (False, True):
            seen, located, reasons, misfit_db = self._sightings(correction)
            is_candidate = is_point & ~torch.isin(reasons, torch.tensor(_NOT_HEARD))
            require_spread(points[is_candidate], "The surveyed users that could be received have")
            # Without a coordinate to spare, a user of unknown position says nothing of the poses.
            if is_final and anchors.checks > 0:
                is_candidate = is_candidate | (~is_point & ~torch.isin(reasons, torch.tensor(_BADLY_RECEIVED)))
            model = PoseModel(anchors, correction.poses, seen, located, points, torch.zeros_like(points[:, 0]))
            trusted = trusted_fit(model, is_candidate, is_suspect, max(error, 1e-6), is_final)
            is_suspect = is_point & ~trusted.is_used
            correction = replace(correction, poses=trusted.fit.poses, pose_error=trusted.fit.pose_error)
        return correction, trusted, misfit_db
