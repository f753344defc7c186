"""Stage 1: learn H from the fixed site."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded.receivers.baselines.links import LinkEstimate
from unfolded.support.tensors import cast
from unfolded.system.bounds import fixed_site_bound
from unfolded.system.channels import link_cascades
from unfolded.system.draws import Draws
from unfolded.system.frames import FixedSiteObservation
from unfolded.system.simulate import simulate_fixed_site
from unfolded.tasks.base import Batch, Samples
from unfolded.tasks.estimates import bit_loss, bit_samples, fields_of, nmse, nmse_loss, read_estimate, summed
from unfolded.tasks.link_metrics import fixed_site_rates, path_angle_nmse, throughput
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


def site_samples(seen: FixedSiteObservation, truth: Any, result: Any) -> tuple[dict[str, Tensor], Samples]:
    """The result's fields, and the scores that a capture's truth allows too."""
    (frames, surfaces, slots, elements), antennas = seen.ris_phases.shape, seen.y.shape[-1]
    shapes = {
        "ris_bs_channel": (frames, surfaces, *seen.y.shape[2:-1], antennas, elements),
        **dict.fromkeys(("bits", "llr"), (frames, slots, 2 * seen.pilots[0, 0].numel())),
        **dict.fromkeys(("reliable", "misfit_db"), (frames,)),
    }
    fields, samples = read_estimate(result, shapes, seen.y)
    if "ris_bs_channel" in fields and truth.ris_bs_channel is not None:
        samples["nmse"] = nmse(fields["ris_bs_channel"], truth.ris_bs_channel)
    if "bits" in fields and truth.bits is not None and seen.data_shares.any():
        sent = truth.bits[:, seen.pilot_slots :]
        samples |= bit_samples(fields["bits"][:, seen.pilot_slots :], sent)
        samples["throughput"] = throughput(samples["ber"], sent[0].numel())
    return fields, samples | flag_samples(fields)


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
        THROUGHPUT,
        Metric("failure_rate", "Frames with NMSE(H) 10 dB over its bound", "far_from_bound", "rate", "linear"),
        RELIABLE,
        MISFIT,
        UNEXPLAINED,
    )
    plotted = ("median_nmse_db", "nmse_db", "angle_nmse_db", "ber", "spectral_efficiency")
    snr_convention = "transmit SNR"

    snr_db: float = 20.0  # the transmit SNR, in dB

    def _frames(self, draws: Draws, dtype: torch.dtype, device: torch.device | str) -> Batch:
        observation, truth = simulate_fixed_site(
            self.scenario, self.snr_db, **self._simulator_options(draws, dtype, device)
        )
        return Batch((observation,), truth)

    def score(self, batch: Batch, result: Any) -> Samples:
        seen, truth = cast((batch.inputs[0], batch.truth), torch.complex128)
        fields, samples = site_samples(seen, truth, result)
        cascade = (
            cast(result.cascade, torch.complex128) if isinstance(result, LinkEstimate) else whole_cascade(result, seen)
        )
        if "nmse" in samples and cascade is None:
            channel = fields["ris_bs_channel"].to(seen.y.dtype)
            cascade = link_cascades(channel, seen.ris_phases, seen.site_ris_channel[:, None]).sum((1, 2))
            cascade = cascade.view(seen.y.shape)
        if "nmse" in samples and truth.ris_bs_paths is not None:
            samples["far_from_bound"] = samples["nmse"] > 10 * _bound(batch).channel_nmse
            paths = fields_of(result, ["ris_bs_channel", "path_angles", "path_gains"])
            if len(paths) == 3:
                angles, gains = (paths[name].detach().to(seen.y.device) for name in ("path_angles", "path_gains"))
                true_angles = truth.ris_bs_paths.angles
                samples["angle_nmse"] = path_angle_nmse(angles.double(), gains, true_angles, seen.bs, seen.ris)
        if cascade is not None and seen.data_shares.any():
            link = (cascade, truth.cascade, truth.noise_var, seen.data_shares)
            samples |= {
                "se": fixed_site_rates(*link).mean(1),
                "strict_se": fixed_site_rates(*link, strict=True).mean(1),
            }
        return samples

    def loss(self, result: Any, truth: Any) -> Tensor:
        fields, terms = fields_of(result, ["ris_bs_channel", "llr"]), []
        if "ris_bs_channel" in fields and truth.ris_bs_channel is not None:
            terms.append(nmse_loss(fields["ris_bs_channel"], truth.ris_bs_channel))
        if "llr" in fields and truth.bits is not None:
            terms.append(bit_loss(fields["llr"], truth.bits))
        return summed(terms)

    def references(self, batch: Batch) -> dict[str, Samples]:
        truth, found = cast(batch.truth, torch.complex128), {}
        if truth.ris_bs_paths is not None:
            bound = _bound(batch)
            angle_nmse = bound.angle_variance.sum((1, 2, 3)) / truth.ris_bs_paths.angles.square().sum((1, 2, 3))
            found[BOUND] = {"nmse": bound.channel_nmse, "angle_nmse": angle_nmse}
        rate = fixed_site_rates(truth.cascade, truth.cascade, truth.noise_var, 1.0).mean(1)
        return found | {"oracle CSI, all data": {"se": rate, "strict_se": rate}}


def _bound(batch: Batch) -> Any:
    return batch.remember("bound", lambda: fixed_site_bound(batch.inputs[0], batch.truth))
