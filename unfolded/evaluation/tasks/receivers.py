"""The two stages of the paper as tasks."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from scipy.stats import chi2

from unfolded.errors import check_choice, check_flag, check_integer, require
from unfolded.evaluation.bounds import fixed_site_bound, multi_user_bound
from unfolded.evaluation.link_metrics import fixed_site_rates, multi_user_rates, path_angle_nmse, throughput
from unfolded.evaluation.metrics import BER, Metric
from unfolded.evaluation.tasks.base import Batch, Samples, Task
from unfolded.evaluation.tasks.solvers import bit_samples, nmse
from unfolded.receivers import FixedSiteEstimate, MultiUserEstimate, make_receiver
from unfolded.receivers.baselines.links import LinkEstimate
from unfolded.receivers.memory import Sizes, frames_within
from unfolded.receivers.misfit import MISFIT_LIMIT_DB
from unfolded.receivers.multi_user.locate import can_locate
from unfolded.solvers.linalg import solve
from unfolded.solvers.loop import Solver
from unfolded.system.channels import link_cascades
from unfolded.system.scenario import Scenario
from unfolded.system.simulate import linear, simulate_fixed_site, simulate_multi_user
from unfolded.tensors import cast

# A user is lost when the error is more than this many times the bound.
LOST = 10.0
BOUND = "Cramér-Rao bound"

SPECTRAL_EFFICIENCY = Metric("spectral_efficiency", "Spectral efficiency (bit/s/Hz)", "se", scale="linear")
RELIABLE = Metric("reliable", "Marked reliable", "reliable", "rate", "linear")
MISFIT = Metric("misfit_db", "Median residual over noise (dB)", "misfit_db", "median", "linear")
UNEXPLAINED = Metric("unexplained", "Frames that the model does not explain", "unexplained", "rate", "linear")


def misfit_samples(result: Any) -> Samples:
    misfit = getattr(result, "misfit_db", None)
    return {} if misfit is None else {"misfit_db": misfit, "unexplained": misfit > MISFIT_LIMIT_DB}


def position_samples(result: MultiUserEstimate, positions: torch.Tensor) -> Samples:
    miss = result.positions.double() - positions
    distance = (miss * solve(result.position_covariance.double(), miss)).sum(-1)
    overconfident = torch.where(result.reliable, (distance > chi2.ppf(0.999, 3)).double(), math.nan)
    return {"error": miss.norm(dim=-1), "covered": distance < chi2.ppf(0.95, 3), "overconfident": overconfident}


def _cascade(result: Any, observation: Any) -> torch.Tensor:
    """In double precision. A user's own result needs only the fields of the paper's model."""
    if isinstance(result, MultiUserEstimate | FixedSiteEstimate):
        estimate: Any = result
        return cast(replace(estimate, _state=None), torch.complex128).cascade(observation)
    if hasattr(result, "user_ris_channel"):
        fields = cast(result.user_ris_channel, torch.complex128)
        return link_cascades(observation.ris_bs_channel, observation.ris_phases, fields).sum(2)
    channel = cast(result.ris_bs_channel, torch.complex128)
    return link_cascades(channel, observation.ris_phases, observation.site_ris_channel[:, None]).sum((1, 2))


@dataclass(frozen=True, kw_only=True)
class ReceiverTask(Task):
    scenario: Scenario = field(default_factory=Scenario)
    noise_known: bool = False

    def __post_init__(self) -> None:
        linear("task.snr_db", self.snr_db)
        check_flag("task.noise_known", self.noise_known)

    def _simulator_options(
        self, seed: int, split: str, dtype: torch.dtype, device: torch.device | str
    ) -> dict[str, Any]:
        return {"seed": seed, "split": split, "noise_known": self.noise_known, "dtype": dtype, "device": device}

    def batch_size(self, memory_gb: float = 1.0, models: Iterable[Solver[Any]] = ()) -> int:
        scenario = self.scenario
        users, _, bands = scenario.codebook.shape if self.kind == "multi_user" else (1, 1, 1)
        sizes = Sizes(scenario.slots, scenario.surfaces, scenario.elements, scenario.antennas, users, bands)
        return frames_within(memory_gb, sizes, models)

    def conditions(self) -> dict[str, Any]:
        return {"scenario": self.scenario.name, "slots": str(self.scenario.slots)}

    def build_model(self, description: Mapping[str, Any]) -> Solver[Any]:
        """A description, or a part of one, may start from a preset: {"receiver": "paper", "iterations": 5}."""

        def expanded(node: Any) -> Any:
            if isinstance(node, Mapping) and "receiver" in node:
                options = dict(node)
                require("type" not in options, "A model has a `type` or a `receiver`, not both.")
                return make_receiver(options.pop("receiver"), self.kind, **options).describe()
            return {key: expanded(value) for key, value in node.items()} if isinstance(node, Mapping) else node

        return super().build_model(expanded(description))


@dataclass(frozen=True, kw_only=True)
class FixedSiteTask(ReceiverTask):
    kind = "fixed_site"
    metrics = (
        Metric("median_nmse_db", "Median NMSE(H) (dB)", "nmse", "median", "db"),
        Metric("nmse_db", "NMSE(H) (dB)", "nmse", scale="db"),
        Metric("angle_nmse_db", "NMSE(angles) (dB)", "angle_nmse", scale="db"),
        BER,
        SPECTRAL_EFFICIENCY,
        Metric(
            "strict_spectral_efficiency", "SE counting all estimation error (bit/s/Hz)", "strict_se", scale="linear"
        ),
        Metric("throughput", "Throughput (bits per block)", "throughput", scale="linear"),
        RELIABLE,
        MISFIT,
        UNEXPLAINED,
    )
    plotted = ("median_nmse_db", "nmse_db", "angle_nmse_db", "ber", "spectral_efficiency")
    snr_convention = "transmit SNR"

    snr_db: float = 20.0

    def frames(
        self,
        indices: Iterable[int],
        seed: int = 0,
        split: str = "test",
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str = "cpu",
    ) -> Batch:
        options = self._simulator_options(seed, split, dtype, device)
        observation, truth = simulate_fixed_site(self.scenario, self.snr_db, indices, **options)
        return Batch((observation,), truth)

    def score(self, batch: Batch, result: FixedSiteEstimate | LinkEstimate) -> Samples:
        observation, truth = cast((batch.inputs[0], batch.truth), torch.complex128)
        samples: Samples = {}
        if isinstance(result, LinkEstimate):
            cascade = cast(result.cascade, torch.complex128)
        else:
            channel, arrays = cast(result.ris_bs_channel, torch.complex128), (observation.bs, observation.ris)
            cascade = _cascade(result, observation)
            angles = (result.path_angles.double(), result.path_gains, truth.ris_bs_paths.angles)
            samples = {
                "nmse": nmse(channel, truth.ris_bs_channel),
                "angle_nmse": path_angle_nmse(*angles, *arrays),
                "reliable": result.reliable,
                **misfit_samples(result),
            }
        if observation.data_shares.any():
            link = (cascade, truth.cascade, truth.noise_var, observation.data_shares)
            sent = truth.bits[:, observation.pilot_slots :]
            samples |= bit_samples(result.bits[:, observation.pilot_slots :], sent)
            samples |= {
                "se": fixed_site_rates(*link).mean(1),
                "strict_se": fixed_site_rates(*link, strict=True).mean(1),
                "throughput": throughput(samples["ber"], sent[0].numel()),
            }
        return samples

    def references(self, batch: Batch) -> dict[str, Samples]:
        bound, truth = fixed_site_bound(batch.inputs[0], batch.truth), cast(batch.truth, torch.complex128)
        angle_nmse = bound.angle_variance.sum((1, 2, 3)) / truth.ris_bs_paths.angles.square().sum((1, 2, 3))
        rate = fixed_site_rates(truth.cascade, truth.cascade, truth.noise_var, 1.0).mean(1)
        return {
            BOUND: {"nmse": bound.channel_nmse, "angle_nmse": angle_nmse},
            "oracle CSI, all data": {"se": rate, "strict_se": rate},
        }


@dataclass(frozen=True, kw_only=True)
class MultiUserTask(ReceiverTask):
    """With `channel="estimated"`, H comes from `site_receiver` on the fixed-site frame of the same index."""

    kind = "multi_user"
    metrics = (
        Metric("median_error_m", "Median position error (m)", "error", "median"),
        Metric("mean_error_m", "Mean position error (m)", "error"),
        Metric("p90_error_m", "90th percentile of position error (m)", "error", "p90"),
        Metric("error_over_bound", "RMS of position error over its bound", "ratio", "rms"),
        Metric("lost", "Users lost", "lost", "rate"),
        Metric("angle_rmse", "RMS angle error", "angle_error", "rms"),
        BER,
        SPECTRAL_EFFICIENCY,
        Metric("coverage", "Truth inside the 95% ellipsoid", "covered", "rate", "linear"),
        RELIABLE,
        Metric("lost_if_reliable", "Lost, of those marked reliable", "lost_if_reliable", "rate", "linear"),
        Metric("reliable_if_good", "Marked reliable, of those not lost", "reliable_if_good", "rate", "linear"),
        Metric(
            "overconfident", "Outside the 99.9% ellipsoid, of those marked reliable", "overconfident", "rate", "linear"
        ),
        Metric("median_angle_error", "Median angle error", "angle_error", "median"),
        MISFIT,
        UNEXPLAINED,
    )
    plotted = ("median_error_m", "mean_error_m", "lost", "ber")
    snr_convention = "transmit Eb/N0"

    snr_db: float = 10.0
    channel: str = "known"
    site_receiver: str = "refined"
    site_snr_db: float = 20.0
    site_slots: int = 256
    oracle_calibration: bool = False  # the receiver is told every element's error

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("task.channel", self.channel, ("known", "estimated"))
        check_choice("task.site_receiver", self.site_receiver, ("paper", "refined"))
        linear("task.site_snr_db", self.site_snr_db)
        check_integer("task.site_slots", self.site_slots)
        check_flag("task.oracle_calibration", self.oracle_calibration)

    def conditions(self) -> dict[str, Any]:
        return super().conditions() | {"channel": self.channel}

    def frames(
        self,
        indices: Iterable[int],
        seed: int = 0,
        split: str = "test",
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str = "cpu",
    ) -> Batch:
        indices = list(indices)
        options = self._simulator_options(seed, split, dtype, device)
        observation, truth = simulate_multi_user(self.scenario, self.snr_db, indices, **options)
        if self.oracle_calibration:
            observation = replace(observation, ris_phases=truth.ris_phases)
        if self.channel == "estimated":
            site, _ = simulate_fixed_site(
                self.scenario.replace(slots=self.site_slots), self.site_snr_db, indices, **options
            )
            with torch.no_grad():
                learned = make_receiver(self.site_receiver, "fixed_site")(site)
                observation = replace(
                    observation, ris_bs_channel=learned.ris_bs_channel, channel_error=learned.channel_error()
                )
        return Batch((observation,), truth)

    def score(self, batch: Batch, result: MultiUserEstimate) -> Samples:
        observation, truth = cast((batch.inputs[0], batch.truth), torch.complex128)
        cascade, ris = _cascade(result, observation), self.scenario.ris
        link = (truth.symbols, truth.noise_var, observation.codebook, observation.data_shares)
        miss = result.angles.double() - truth.user_paths.angles[..., 0, :]
        # Grating lobes are different directions, but at half a wavelength only -1 and 1 share a response.
        squares = ((miss if ris.is_ambiguous else ris.wrap(miss)) * ris.tensor("senses", miss)[:, :2]).square()
        samples = {"angle_error": (squares.sum((2, 3)) / ris.senses[:, :2].sum()).sqrt(), **misfit_samples(result)}
        if observation.data_shares.any():
            samples["se"] = multi_user_rates(cascade, truth.cascade, *link).mean(1)
            samples |= bit_samples(*(bits[:, :, observation.pilot_slots :] for bits in (result.bits, truth.bits)))
        if not can_locate(ris):
            return samples | {"reliable": result.reliable}
        samples, good = samples | position_samples(result, truth.positions), result.reliable
        ratio = samples["error"] / batch.remember("bound", lambda: multi_user_bound(observation, truth)).position_error
        lost = ratio > LOST
        return samples | {
            "ratio": ratio,
            "lost": lost,
            "reliable": good,
            "lost_if_reliable": torch.where(good, lost.double(), math.nan),
            "reliable_if_good": torch.where(lost, math.nan, good.double()),
            "positions": result.positions,
        }

    def references(self, batch: Batch) -> dict[str, Samples]:
        bound = batch.remember("bound", lambda: multi_user_bound(batch.inputs[0], batch.truth))
        variance = bound.angle_covariance.diagonal(dim1=-2, dim2=-1).sum(-1) / self.scenario.ris.senses[:, :2].sum()
        samples = {"angle_error": variance.sqrt()}
        if can_locate(self.scenario.ris):
            error = bound.position_error
            samples |= {"error": error, "ratio": torch.ones_like(error), "positions": batch.truth.positions}
        return {BOUND: samples}
