"""Stage 2: decode and locate the users."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from scipy.stats import chi2
from torch import Tensor

from unfolded.calibration.result import Calibration
from unfolded.calibration.survey import MAX_SURVEY_ERROR
from unfolded.design import design_phases
from unfolded.design.network import LONG_BLOCK
from unfolded.design.phases import trust_in_estimate
from unfolded.design.region import Region, at_carrier, log_bound, modes_of
from unfolded.receivers import MultiUserEstimate, Reason, TrackedEstimate, make_receiver
from unfolded.receivers.multi_user.element_gains import calibration_misfit
from unfolded.receivers.multi_user.search.priors import grid_steps
from unfolded.solvers.linalg import solve
from unfolded.support.errors import check_choice, check_flag, check_integer, check_number, require
from unfolded.support.tensors import cast, log_sum_exp, map_tensors, where
from unfolded.system.bounds import MultiUserBound, multi_user_bound
from unfolded.system.channels import link_cascades
from unfolded.system.draws import Draws
from unfolded.system.frames import FixedSiteObservation, MultiUserObservation, MultiUserTruth
from unfolded.system.geometry.anchors import Anchors
from unfolded.system.geometry.arrays import Array
from unfolded.system.given import phases as phases_for
from unfolded.system.scenario import DESIGNS_FOR_H
from unfolded.system.simulate import linear, simulate_fixed_site, simulate_multi_user
from unfolded.tasks.base import Batch, Samples
from unfolded.tasks.estimates import bit_loss, bit_samples, fields_of, read_estimate, summed
from unfolded.tasks.link_metrics import multi_user_rates, throughput
from unfolded.tasks.metrics import BER, BOUND, Metric
from unfolded.tasks.receiving import (
    MISFIT,
    RELIABLE,
    SPECTRAL_EFFICIENCY,
    THROUGHPUT,
    UNEXPLAINED,
    ReceiverTask,
    flag_samples,
    whole_cascade,
)
from unfolded.tasks.walks import Walk

# A user is lost when the error is more than this many times the bound.
LOST = 10.0
# Against the receiver's loss, when phases are learned: of the bound in the block itself, and in a long one.
BOUND_WEIGHTS = (1.0, 10.0)
# Errors below these earn nothing more: of an angle, and of a position in metres.
ANGLE_FLOOR, POSITION_FLOOR = 1e-5, 1e-3
# The index of a calibration walk's first frame, which no training reaches.
FIRST_OF_WALK = 2**48
REASON_METRICS = {
    why: Metric(
        f"flagged_{why.name.lower()}", f"Users a frame not reliable because {why.words}", why.name, scale="linear"
    )
    for why in Reason
    if why != Reason.NONE
}


def _share(name: str, label: str) -> Metric:
    return Metric(name, label, name, "rate", "linear", is_partial=True)


def user_samples(
    seen: MultiUserObservation, truth: Any, result: Any, bound: Callable[[], MultiUserBound | None]
) -> tuple[dict[str, Tensor], Samples]:
    """The result's fields, and the scores that a capture's truth allows too."""
    (frames, users, slots, _), (surfaces, _, elements), ris = seen.pilots.shape, seen.ris_phases.shape[1:], seen.ris
    shapes = {
        "positions": (frames, users, 3),
        "position_covariance": (frames, users, 3, 3),
        "angles": (frames, users, surfaces, 2),
        "user_ris_channel": (frames, users, surfaces, *([] if seen.band is None else [len(seen.band)]), elements),
        **dict.fromkeys(
            ("bits", "llr"), (frames, users, slots, seen.words.runs * (seen.codebook.shape[1].bit_length() - 1))
        ),
        **dict.fromkeys(("reliable", "active"), (frames, users)),
        "misfit_db": (frames,),
    }
    fields, samples = read_estimate(result, shapes, seen.y, ris.tensor("centre", seen.y)[0])
    samples |= flag_samples(fields)
    active = getattr(truth, "active", None)
    if isinstance(result, MultiUserEstimate | TrackedEstimate) and result.reason is not None:
        reason = result.reason if active is None else result.reason * active
        samples |= {why.name: (reason == why).sum(1) for why in REASON_METRICS}
    if "bits" in fields and truth.bits is not None and seen.data_shares.any():
        sent = truth.bits[:, :, seen.pilot_slots :]
        decided = fields["bits"][:, :, seen.pilot_slots :]
        # Each user's own error rate limits what that user delivers.
        rates = (decided != sent).double().mean((2, 3))
        delivered = (throughput(rates, sent[0, 0].numel()) * (1 if active is None else active)).sum(1)
        samples |= bit_samples(decided if active is None else where(active, decided, sent), sent)
        samples |= {"throughput": delivered, "delivered": delivered / seen.y[0, ..., 0].numel()}
        samples |= {} if active is None else {"ber": rates}
    if "angles" in fields and truth.positions is not None:
        miss = fields["angles"] - _sources(truth)[..., :2]
        # Grating lobes are different directions, but at half a wavelength only -1 and 1 share a response.
        squares = ((miss if ris.is_ambiguous else ris.wrap(miss)) * ris.tensor("senses", miss)[:, :2]).square()
        samples["angle_error"] = (squares.sum((2, 3)) / ris.senses[:, :2].sum()).sqrt()
    if "positions" in fields and truth.positions is not None and seen.anchors.can_locate:
        samples |= _position_samples(fields, truth.positions, bound())
    samples = of_senders(samples, active)
    if active is not None:
        # A receiver that does not say takes everybody to have sent.
        is_reported = (fields["active"] >= 0.5 if "active" in fields else torch.ones_like(active)).double()
        samples |= of_senders({"missed": 1 - is_reported}, active) | of_senders({"false": is_reported}, ~active)
    return fields, samples


def of_senders(samples: Samples, active: Tensor | None) -> Samples:
    """With NaN in each user's own scores [B, K] where that user was silent."""
    if active is None:
        return samples
    return {
        name: x.double().masked_fill(~active, math.nan) if x.shape == active.shape else x for name, x in samples.items()
    }


def for_senders(metrics: tuple[Metric, ...], some_are_silent: bool) -> tuple[Metric, ...]:
    """The metrics of what `of_senders` gives."""
    return tuple(replace(metric, is_partial=True) for metric in metrics) if some_are_silent else metrics


def _position_samples(fields: dict[str, Tensor], positions: Tensor, bound: MultiUserBound | None) -> Samples:
    miss, good = fields["positions"] - positions, fields.get("reliable")
    samples = {"error": miss.norm(dim=-1), "positions": fields["positions"]}
    if "position_covariance" in fields:
        distance = (miss * solve(fields["position_covariance"], miss)).sum(-1)
        samples["covered"] = distance < chi2.ppf(0.95, 3)
        if good is not None:
            samples["overconfident"] = torch.where(good, (distance > chi2.ppf(0.999, 3)).double(), math.nan)
    if bound is not None:
        ratio = samples["error"] / bound.position_error
        samples |= {"ratio": ratio, "lost": (lost := ratio > LOST), "bound": bound.position_error}
        if good is not None:
            samples["lost_if_reliable"] = torch.where(good, lost.double(), math.nan)
            samples["reliable_if_good"] = torch.where(lost, math.nan, good.double())
    return samples


def bound_samples(bound: MultiUserBound, anchors: Anchors, truth: Any) -> dict[str, Samples]:
    variance = bound.angle_covariance.diagonal(dim1=-2, dim2=-1).sum(-1) / anchors.ris.senses[:, :2].sum()
    samples = {"angle_error": variance.sqrt()}
    if anchors.can_locate:
        samples |= {"error": bound.position_error, "ratio": torch.ones_like(variance), "positions": truth.positions}
    return {BOUND: of_senders(samples, truth.active)}


@dataclass(frozen=True, kw_only=True)
class MultiUserTask(ReceiverTask):
    """With `channel="estimated"`, H comes from `site_receiver` on the fixed-site frame of the same index."""

    kind = "multi_user"
    optional = (*ReceiverTask.optional, "surveyed_points", "survey_error", "walk_frames", "new_sites")
    metrics = (
        Metric("median_error_m", "Median position error (m)", "error", "median"),
        Metric("mean_error_m", "Mean position error (m)", "error"),
        Metric("rmse_m", "RMS position error (m)", "error", "rms"),
        Metric("p90_error_m", "90th percentile of position error (m)", "error", "p90"),
        Metric("bound_m", "RMS bound of the method's own frames (m)", "bound", "rms"),
        Metric("error_over_bound", "RMS of position error over its bound", "ratio", "rms"),
        Metric("lost", "Users lost", "lost", "rate"),
        Metric("angle_rmse", "RMS angle error", "angle_error", "rms"),
        BER,
        SPECTRAL_EFFICIENCY,
        THROUGHPUT,
        Metric("delivered", "Delivered throughput (bit/s/Hz)", "delivered", scale="linear"),
        Metric("coverage", "Truth inside the 95% ellipsoid", "covered", "rate", "linear"),
        RELIABLE,
        _share("lost_if_reliable", "Lost, of those marked reliable"),
        _share("reliable_if_good", "Marked reliable, of those not lost"),
        _share("overconfident", "Outside the 99.9% ellipsoid, of those marked reliable"),
        Metric("median_angle_error", "Median angle error", "angle_error", "median"),
        _share("missed", "Reported silent, of those who sent"),
        _share("false", "Reported active, of those who were silent"),
        MISFIT,
        UNEXPLAINED,
        *REASON_METRICS.values(),
    )
    plotted = ("median_error_m", "mean_error_m", "rmse_m", "lost", "ber")
    snr_convention = "transmit Eb/N0"

    snr_db: float = 10.0  # the transmit Eb/N0, in dB
    channel: str = "known"  # "known" gives the receiver the true H, and "estimated" that of stage 1
    site_receiver: Any = "refined"  # which estimates it: "paper", "refined", or {receiver: NAME} with other options
    site_snr_db: float = 20.0  # the transmit SNR of stage 1, in dB
    site_slots: int = 256  # the slots of stage 1's frame
    oracle_calibration: bool = False  # whether the receiver is told every element's true error
    # your own positions of the users in metres, as an array or a function
    positions: Any = field(default=None, repr=False)
    # the `PhaseNetwork` of "learned" phases, in place of the shipped one
    designer: Any = field(default=None, repr=False)
    surveyed_points: int = 0  # if above 0, frames are corrected by a calibration with so many surveyed positions
    survey_error: float = 0.001  # the rms error of those positions along each axis, in metres
    walk_frames: int = 30  # the frames of that calibration's walk
    new_sites: bool = False  # whether each frame has a site of its own, so that scores average over sites

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("task.channel", self.channel, ("known", "estimated"))
        check_choice("task.site_receiver", self._site_options()["preset"], ("paper", "refined"))
        linear("task.site_snr_db", self.site_snr_db)
        vars(self).update(
            site_slots=check_integer("task.site_slots", self.site_slots),
            oracle_calibration=check_flag("task.oracle_calibration", self.oracle_calibration),
            surveyed_points=check_integer("task.surveyed_points", self.surveyed_points, 0),
            survey_error=check_number("task.survey_error (in metres)", self.survey_error, 0, MAX_SURVEY_ERROR),
            walk_frames=check_integer("task.walk_frames", self.walk_frames),
            new_sites=check_flag("task.new_sites", self.new_sites),
        )
        require(
            self.surveyed_points <= self.walk_frames * len(self.scenario.codebook),
            "task.surveyed_points is more than the walk has positions. Lower it, or raise task.walk_frames.",
        )

    def _site_options(self) -> dict[str, Any]:
        given = dict(self.site_receiver) if isinstance(self.site_receiver, dict) else {"receiver": self.site_receiver}
        return {"preset": given.pop("receiver", None), **given}

    def batch_size(self, memory_gb: float = 1.0, models: Iterable[Any] = ()) -> int:
        return 1 if self.new_sites else super().batch_size(memory_gb, models)

    def metrics_for(self, samples: Iterable[str]) -> tuple[Metric, ...]:
        return for_senders(super().metrics_for(samples), self.scenario.activity < 1)

    def conditions(self) -> dict[str, Any]:
        return super().conditions() | {"channel": self.channel}

    def suited_to(self, model: Any) -> Self:
        network = getattr(model, "design", None)
        chooses = self.scenario.phase_design == "learned" and self.designer is self.ris_phases is None
        return replace(self, designer=network) if chooses and isinstance(network, torch.nn.Module) else self

    def cost_of_frames(self, batch: Batch) -> Tensor | float:
        """Where phases are being learned: the logarithm of the bound over the region, and the same in a long block.

        There the receiver is at the bound, and so need not be run.
        """
        seen, task = batch.inputs[0], batch._origin and batch._origin[0]
        if not (seen.ris_phases.requires_grad and isinstance(task, MultiUserTask) and task.designer is not None):
            return 0.0
        region, modes = Region.of(task.scenario, seen.y), modes_of(at_carrier(seen.ris_bs_channel))
        in_long_block = task.designer(task.scenario.replace(slots=LONG_BLOCK), modes)
        bounds = torch.stack([log_bound(region, modes, phases) for phases in (seen.ris_phases, in_long_block)])
        # Half for a typical user, and half for the root mean square.
        costs = (bounds.mean(2) + (2 * bounds).logsumexp(2) / 2).mean(1) / 2
        return BOUND_WEIGHTS[0] * costs[0] + BOUND_WEIGHTS[1] * costs[1]

    def _site(self, draws: Draws) -> Self:
        """The task of the one site that these frames are of."""
        if not self.new_sites:
            return self
        require(len(draws) == 1, "With task.new_sites, frames come one at a time. Set batch_size to 1.")
        seed = int(draws.integers(f"site {self.scenario.hardware_seed}", 2**62))
        return self.replace(new_sites=False, hardware_seed=seed)

    @cached_property
    def _walk(self) -> Walk:
        """It belongs to the site, so every seed and split shares it."""
        draws = Draws(self.scenario.hardware_seed, "train", range(FIRST_OF_WALK, FIRST_OF_WALK + self.walk_frames))
        site = self._stage_1(draws, torch.complex64, "cpu") if self.channel == "estimated" else None
        frames = self._simulated(draws, torch.complex64, "cpu")
        return Walk.of(frames, site, self.surveyed_points, self.survey_error, self.scenario.hardware_seed)

    def _frames(self, draws: Draws, dtype: torch.dtype, device: torch.device | str) -> Batch:
        site = self._site(draws)
        return site._simulated(draws, dtype, device, site._walk.calibration if self.surveyed_points else None)

    def _stage_1(self, draws: Draws, dtype: torch.dtype, device: torch.device | str) -> FixedSiteObservation:
        options = self._simulator_options(draws, dtype, device)
        of_site = {name: x for name, x in options.items() if name not in ("ris_phases", "positions")}
        return simulate_fixed_site(self.scenario.replace(slots=self.site_slots), self.site_snr_db, **of_site)[0]

    def _simulated(
        self, draws: Draws, dtype: torch.dtype, device: torch.device | str, calibration: Calibration | None = None
    ) -> Batch:
        scenario, options = self.scenario, self._simulator_options(draws, dtype, device)
        told: dict[str, Any] = {}
        if self.channel == "estimated":
            site = self._stage_1(draws, dtype, device)
            with torch.no_grad():
                site = site if calibration is None else calibration(site)
                learned = make_receiver(kind="fixed_site", **self._site_options())(site)
                told = {"ris_bs_channel": learned.ris_bs_channel, "channel_error": learned.channel_error()}
        design = options.get("ris_phases")
        if design is None and scenario.phase_design in DESIGNS_FOR_H:
            design = partial(design_phases, scenario, network=self.designer, trust=self._trust())
        if callable(design):
            # A design sees H as the receiver has it.
            options["ris_phases"] = phases_for(design, scenario, draws, told["ris_bs_channel"]) if told else design
        observation, truth = simulate_multi_user(scenario, self.snr_db, **options)
        if self.oracle_calibration:
            told["ris_phases"], truth = truth.ris_phases, replace(truth, element_gains=None, element_response=None)
        observation = replace(observation, **told)
        return Batch((observation if calibration is None else calibration(observation),), truth)

    def _trust(self) -> float:
        if self.channel == "known" or self.site_snr_db == math.inf:
            return 1.0
        more_power = linear("task.snr_db", self.snr_db) / linear("task.site_snr_db", self.site_snr_db)
        return trust_in_estimate(self.scenario.slots, more_power * self.scenario.slots / self.site_slots)

    def score(self, batch: Batch, result: Any) -> Samples:
        seen, truth = cast((batch.inputs[0], batch.truth), torch.complex128)
        fields, samples = user_samples(seen, truth, result, lambda: _bound(batch))
        if "user_ris_channel" in fields and seen.data_shares.any():
            if (cascade := whole_cascade(result, seen)) is None:
                incident = fields["user_ris_channel"].to(seen.y.dtype)
                cascade = link_cascades(seen.ris_bs_channel, seen.ris_phases, incident).sum(2)
            link = (truth.cascade, truth.symbols, truth.noise_var, seen.codebook, seen.data_shares)
            samples["se"] = multi_user_rates(cascade.reshape(truth.cascade.shape), *link).mean(1)
        return samples

    def references(self, batch: Batch) -> dict[str, Samples]:
        found = bound_samples(_bound(batch), self.scenario.anchors, batch.truth)
        if self.surveyed_points and self.scenario.anchors.can_locate and batch._origin is not None:
            site = self._site(batch._origin[1])
            error = site._walk.least_error(site.scenario, batch).to(batch.inputs[0].y.device)
            after = {"error": error, "ratio": error / _bound(batch).position_error}
            found[f"{BOUND} after the walk"] = of_senders(after, batch.truth.active)
        return found

    def loss(self, result: Any, truth: Any) -> Tensor:
        fields, terms = fields_of(result, ["positions", "angles", "llr"]), []
        # Nothing can be learned of a silent user.
        weight = 1 if (active := getattr(truth, "active", None)) is None else active
        if truth.positions is not None:
            if "angles" in fields:
                terms.append(_angle_loss(result, fields["angles"], _sources(truth), truth.ris, weight))
            # Our own receivers' angles stand in for their positions, whose formulas are singular for a lost user.
            if "positions" in fields and getattr(result, "_learns_positions", True):
                terms.append((weight * _position_loss(fields["positions"], truth.positions)).mean(1))
        if "llr" in fields and truth.bits is not None:
            terms.append(
                bit_loss(fields["llr"] if active is None else fields["llr"] * active[..., None, None], truth.bits)
            )
        return summed(terms)


def _bound(batch: Batch) -> MultiUserBound:
    return batch.remember("bound", lambda: multi_user_bound(batch.inputs[0], batch.truth))


def _sources(truth: Any) -> Tensor:
    """The coordinates of each link's line of sight [B, K, R, J]."""
    if isinstance(truth, MultiUserTruth):
        return truth.user_paths.sources[..., 0, :]
    return truth.ris.sight(truth.positions[..., None, :])


def _position_loss(found: Tensor, positions: Tensor) -> Tensor:
    require(
        found.shape == positions.shape, f"positions must have shape {list(positions.shape)}, not {list(found.shape)}."
    )
    return ((found - positions).square().sum(-1) + POSITION_FLOOR**2).log() / 2


def _angle_loss(result: Any, found: Tensor, sources: Tensor, ris: Array, weight: Tensor | int) -> Tensor:
    """Picking a grid point has no gradient, so the posterior's mass around the truth is scored as well."""
    angles = sources[..., :2]
    miss = ris.wrap(found - angles) * ris.tensor("senses", angles)[:, :2]
    off_grid = 0.05 * (miss.square().sum(-1) + ANGLE_FLOOR**2).log()
    if (log_prob := getattr(result, "grid_log_prob", None)) is None:
        return (weight * off_grid.mean(2)).mean(1)
    first, second = (steps.square() / 1.5 for steps in grid_steps(ris, log_prob.shape[-2:], angles))
    near_truth = log_sum_exp(log_prob - (first[..., :, None] + second[..., None, :]).square(), (-2, -1))
    loss = (weight * (off_grid + (-near_truth).clamp_min(0).log1p()).mean(2)).mean(1)
    if (gains := getattr(result, "element_gains", None)) is None:
        return loss
    return loss + calibration_misfit(map_tensors(Tensor.detach, result._state), gains.detach(), gains, sources).log()
