"""How well `refined` explains some frames, and where its residual stands out."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded.receivers import MultiUserEstimate, Reason, make_receiver
from unfolded.receivers.misfit import MISFIT_LIMIT_DB
from unfolded.receivers.multi_user.estimate import first_reason
from unfolded.receivers.multi_user.pipeline import receive
from unfolded.receivers.multi_user.position.triangulate import Sightings, geometry_faults, triangulate
from unfolded.support.tensors import abs2
from unfolded.system.frames import MultiUserObservation, Observation
from unfolded.system.plausible import listed

# A first look takes so many rounds, and a closer one that many.
FIRST_ROUNDS, ROUNDS = 3, 14
# From this share of the users on, the fault is the geometry's and not a user's own.
MANY = 1 / 3
# A part of the residual stands out at so many times the median power, and so many of the parts' standard deviations.
STANDS_OUT, DEVIATIONS = 4.0, 5.0


@dataclass(frozen=True)
class Trial:
    estimate: Any
    problem: Any  # as the receiver left it
    sightings: Sightings | None  # in stage 2
    residual: Tensor  # its power [B, T, S, M], on the scale of y

    @classmethod
    def of(cls, seen: Observation, is_first_look: bool = False) -> "Trial":
        rounds = FIRST_ROUNDS if is_first_look else ROUNDS
        if isinstance(seen, MultiUserObservation):
            stages = {"reflections": None} if is_first_look else {}
            reception = receive(make_receiver("refined", "multi_user", iterations=rounds, **stages), seen)
            found, problem, sightings = reception.estimate, reception.state.problem, reception.sightings
            residual = problem.at_antennas(reception.state.whole_residual)
        else:
            receiver = make_receiver(kind="fixed_site", iterations=2 * rounds)
            outcome = receiver.solve(receiver.pose(seen))
            found, problem, sightings = receiver.result(outcome), outcome.state.problem, None
            residual = outcome.state.residual
        power = abs2(residual).reshape(*seen.y.shape[:2], -1, seen.y.shape[-1])
        return cls(found, problem, sightings, power.double() * problem.y_unit.double().square()[:, None, None, None])

    @property
    def power(self) -> float:
        return float(self.residual.mean())

    @property
    def is_explained(self) -> bool:
        return bool(self.estimate.misfit_db.max() <= MISFIT_LIMIT_DB)

    @property
    def reliable(self) -> float:
        return float(self.estimate.reliable.double().mean())

    def _share(self, *reasons: Reason) -> float:
        """Of the users who sent."""
        if (reason := getattr(self.estimate, "reason", None)) is None:
            return 0.0
        return sum(int((reason == why).sum()) for why in reasons) / max(int((reason != Reason.SILENT).sum()), 1)

    @property
    def meeting(self) -> float:
        """The share of the users whose rays are known to meet. In stage 1, that of the reliable frames."""
        return self._share(Reason.NONE) if isinstance(self.estimate, MultiUserEstimate) else self.reliable

    def meeting_at(self, moved: Observation) -> float | None:
        """`meeting`, if the RISs hung as in `moved`. None if that takes more than their rays as they were measured."""
        if self.sightings is None or not isinstance(moved, MultiUserObservation):
            return None
        anchors = moved.anchors
        if not (anchors.is_plain and anchors.can_locate) or anchors.ris.is_ambiguous or moved.pose_modes is not None:
            return None
        fix = triangulate(self.sightings, anchors)
        meets = first_reason(geometry_faults(fix.positions, fix.root, self.sightings, anchors)) == Reason.NONE
        return float(meets[self.sightings.is_valid].double().mean())

    @property
    def rays_miss(self) -> bool:
        return self._share(Reason.RAYS_MISS, Reason.NOT_IN_FRONT) > MANY

    def outliers(self) -> dict[str, str]:
        """In words, by their kind: the antennas, slots and bands whose residual is far above the others'."""
        found = {}
        for noun, axes in (("antenna", (1, 2)), ("slot", (2, 3)), ("band", (1, 3))):
            level = self.residual.mean(axes).log()  # [B, n]
            level = level.masked_fill(level < level.median(1, keepdim=True).values - 10, torch.nan)
            excess = (level - level.nanmedian(1, keepdim=True).values).nan_to_num(0.0)
            spread = 1.5 * excess.abs().median(1, keepdim=True).values
            # Among few samples, chance alone spreads the parts widely.
            chance = (self.residual[0].numel() / level.shape[1]) ** -0.5
            stands_out = (excess.exp() > STANDS_OUT) & (excess > DEVIATIONS * spread.clamp_min(chance))
            if stands_out.any():
                decibels = 10 * float(excess.max().exp().log10())
                found[noun] = f"{listed(noun, stands_out.any(0).cpu())} (counting from 0), by up to {decibels:.0f} dB"
        return found
