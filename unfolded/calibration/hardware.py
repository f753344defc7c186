"""Fits the elements' gains, the antennas' gains and the response curve to the received samples.

Every link's own angles and gain stay free here, so this needs no position and does not depend on the poses.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.calibration.correction import SiteCorrection, phase_patterns
from unfolded.receivers.multi_user.direct.fit import direct_subspace
from unfolded.receivers.multi_user.state import State
from unfolded.solvers.linalg import add_diagonal, diagonal
from unfolded.support.tensors import abs2, constant, one_if_zero, rms
from unfolded.system.channels import signal_columns, transmit
from unfolded.system.fitting.path_fit import by_real_parameter
from unfolded.system.fitting.shared import SharedFit

# Of all RISs together. The normal matrix of more would not fit in 2 GB.
MAX_ELEMENTS = 2048
# The prior standard deviation of a gain's real or imaginary part, before the data rescale it.
GAIN_SPREAD = 0.3
# Marquardt's share. It exceeds single precision's rounding, and holds still what the links' own parameters absorb.
HARDWARE_DAMPING = 1e-4
# The most that one step may change the applied phases through the curve, over their rms.
CURVE_LIMIT = 0.6
# An antenna is never amplified by more than the inverse of this.
WEAKEST_ANTENNA = 0.03
# The most products of two elements that are held at once, over subcarriers.
MAX_PRODUCTS = 2**21


def fits_elements(correction: SiteCorrection) -> bool:
    return correction.elements.size <= MAX_ELEMENTS


@dataclass(frozen=True)
class HardwareFit:
    """Summed over frames. The parameters are the real and imaginary parts of the elements, antennas and curve."""

    information: Tensor
    gradient: Tensor
    squares: Tensor  # of each frame's own gradient
    frames: int = 1

    def __add__(self, other: "HardwareFit") -> "HardwareFit":
        return HardwareFit(*(x + y for x, y in zip(vars(self).values(), vars(other).values(), strict=True)))

    @classmethod
    def of(cls, state: State, commanded: Tensor, correction: SiteCorrection) -> "HardwareFit":
        """From the receiver's last state of one corrected frame, and its `commanded` phases [1, R, T, N]."""
        gram, matched, shared = _products(state, commanded, correction)
        # A shared parameter is complex, so it has its column twice. The links' columns are by real parameter already.
        own, pairs = torch.arange(shared, len(matched)), torch.arange(shared).repeat_interleave(2)
        columns = torch.cat([pairs, own]).to(gram.device)
        factors = constant([1, 1j] * shared + [1] * len(own), gram)
        information = 2 * (factors.conj()[:, None] * gram[columns][:, columns] * factors).real.double()
        information = add_diagonal(information, HARDWARE_DAMPING * diagonal(information))
        fit = SharedFit.of(information[None], 2 * (factors.conj() * matched[columns]).real.double()[None], 2 * shared)
        return cls(fit.information, fit.gradient, fit.gradient.square())

    @property
    def shared(self) -> SharedFit:
        """What the model lacks, such as a reflection, is less random than noise. The frames' scatter shows that."""
        scatter = (self.squares - self.gradient.square() / self.frames) * self.frames / max(self.frames - 1, 1)
        excess = (scatter / one_if_zero(diagonal(self.information))).median().clamp_min(1)
        return SharedFit(self.information / excess, self.gradient / excess)


def _products(state: State, commanded: Tensor, correction: SiteCorrection) -> tuple[Tensor, Tensor, int]:
    """Of all columns with each other and with the residual, in unit noise, and how many of them are shared.

    An element's column is what it sends in each sample times its column of H, so it is never formed.
    """
    problem, paths, y = state.problem, state.paths, state.problem.y
    slots, per_slot, width = problem.plan.slots, problem.words.per_slot, y.shape[-1]
    unknown = direct_subspace(state)
    unknown = unknown and unknown.reweighted(torch.ones_like(y.real[..., 0]).flatten(1), 0.0)

    def by_subcarrier(values: Tensor) -> Tensor:
        """[1, rows, bands, ...] to [S, samples, ...], without what a direct path could explain."""
        flat = values.flatten(1, 2).flatten(2)
        flat = flat if unknown is None else unknown.remove(flat)
        return flat.reshape(-1, per_slot, *values.shape[3:]).transpose(0, 1)

    # What falls on each element in each sample [T, bands or subcarriers, R, N], and then what it sends.
    sent = paths.turned(state.symbols[:, :, None].expand(-1, -1, len(problem.ris), -1, -1))[0]
    fields = paths.field()[0].reshape(*sent.shape[:2], per_slot, -1)
    incident = torch.einsum("krtsf,krsn->tsfrn", sent.unflatten(2, (slots, -1)), fields).flatten(1, 2)
    gains = constant(correction.element_gains, y)
    responded = correction.curve.applied(commanded, correction.curve_values)
    incident = incident * gains * (rms(problem.phases, 3) / rms(responded * gains[:, None], 3))
    per_gain = responded[0] / one_if_zero(constant(correction.elements, y))[:, None]  # [R, T, N]
    leaving = incident * per_gain.transpose(0, 1)[:, None]
    leaving = by_subcarrier(leaving.reshape(1, *y.shape[1:3], -1))[..., : gains.numel() * fits_elements(correction)]

    channel = problem.channel[0].reshape(len(gains), per_slot, width, -1).permute(1, 2, 0, 3).flatten(2)  # [S, D, R N]
    slopes = correction.curve.slopes(commanded, correction.curve_values)[:, 0].permute(2, 1, 3, 0).flatten(1, 2)
    on_elements = incident.flatten(2).unflatten(1, (per_slot, -1))
    weighted = on_elements[:, :, :, None] * channel[:, None]  # [T, S, bands, D, R N]
    of_curve = (weighted.flatten(1, 3) @ slopes).reshape(*y.shape, -1)

    cascades = state.columns(paths.gains.shape[-1])
    of_links = by_real_parameter(cascades.flatten(4).flatten(1, 2), paths.gains.flatten(1))
    of_links = signal_columns(state.symbols, of_links.reshape(1, len(sent), -1, *cascades.shape[-2:]))

    # The antennas' gains reach beyond the D dimensions that H spans, where nothing else is coupled with them.
    basis = problem.basis[0]
    signal = pad(transmit(state.symbols, state.path.sum(2)), (0, problem.antennas - width))
    signal = by_subcarrier(signal)
    left = by_subcarrier(state.taken_as_certain().whole_residual)
    at_antennas = signal @ basis.mT / constant(correction.antennas, y)  # [S, samples, M]
    of_antennas = at_antennas[:, :, None] * basis.mH[:, None, :width]

    dense = torch.cat([of_antennas, by_subcarrier(torch.cat([of_curve, of_links], -1)), left[..., :width, None]], -1)
    among_dense, antennas = dense.flatten(0, 2).mH @ dense.flatten(0, 2), problem.antennas
    among_dense[:antennas, :antennas] = torch.diag(abs2(at_antennas).sum((0, 1)))
    among_dense[:antennas, -1] = (at_antennas.conj() * (left @ basis.mT)).sum((0, 1))

    channel = channel[..., : leaving.shape[-1]]
    across = ((leaving.mH @ dense.flatten(2)).unflatten(2, (width, -1)) * channel.mH[..., None]).sum((0, 2))
    among_elements = across.new_zeros(len(across), len(across))
    at_once = max(MAX_PRODUCTS // max(len(across), 1) ** 2, 1)
    for some_sent, some_of_h in zip(leaving.split(at_once), channel.split(at_once), strict=True):
        among_elements += ((some_sent.mH @ some_sent) * (some_of_h.mH @ some_of_h)).sum(0)
    products = torch.cat([torch.cat([among_elements, across], 1), torch.cat([across.mH, among_dense], 1)])
    products = products / state.residual_power.maximum(state.noise_var)
    return products[:-1, :-1], products[:-1, -1], len(across) + antennas + slopes.shape[-1]


def stepped(correction: SiteCorrection, fit: HardwareFit, commanded: Tensor) -> tuple[SiteCorrection, float]:
    """After one Gauss-Newton step, and that step's mean square in standard deviations."""
    elements = correction.elements.ravel()[: correction.elements.size * fits_elements(correction)]
    curve, sizes = correction.curve, [len(elements), len(correction.antennas)]
    values = np.concatenate([elements - 1, correction.antennas - 1, correction.curve_values])
    spread = np.concatenate([np.full((sum(sizes), 2), GAIN_SPREAD), curve.spread])
    groups = np.concatenate([np.repeat([[0, 0], [1, 1]], sizes, 0), 2 + curve.groups])
    shared = fit.shared
    present, prior = (constant(x, shared.gradient).flatten() for x in (values.view(float), spread))
    prior = shared.supported(present, prior, torch.tensor(groups.ravel(), device=prior.device))
    found = shared.posterior(present, prior)[0]
    size = float((found - present) @ fit.information @ (found - present)) / len(found)

    of_elements, of_antennas, of_curve = np.split(found.numpy(force=True).view(complex), np.cumsum(sizes))
    before = curve.applied(commanded, correction.curve_values)
    # A user's module can be far from linear.
    while not rms(curve.applied(commanded, of_curve) - before + 1e-9, 4) < CURVE_LIMIT * rms(before, 4):
        of_curve = (of_curve + correction.curve_values) / 2
    antennas = 1 + of_antennas
    return replace(
        correction,
        elements=_levelled(1 + of_elements.reshape(len(correction.nominal), -1), correction),
        antennas=np.maximum(np.abs(antennas), WEAKEST_ANTENNA) * np.exp(1j * np.angle(antennas)),
        curve_values=of_curve,
    ), size


def _levelled(elements: np.ndarray, correction: SiteCorrection) -> np.ndarray:
    """Without the slope and the common factor that the links' own parameters absorb. The poses' fit finds the slope."""
    if not elements.size or (elements == 1).all():
        return np.ones_like(correction.elements)
    patterns, present = phase_patterns(correction.nominal)[:, :2], correction.nominal.present
    elements = elements / ((elements * present).sum(1, keepdims=True) / present.sum(1, keepdims=True))
    slope = np.einsum("rjn,rn->rj", patterns, elements.imag) / np.maximum(np.square(patterns).sum(2), 1e-30)
    return np.where(present > 0, elements * np.exp(-1j * np.einsum("rj,rjn->rn", slope, patterns)), 1)
