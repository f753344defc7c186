"""`diagnose`: tries the usual slips on a frame or two, and says which makes them fit."""

import math
import statistics
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np
import torch

from unfolded.diagnosis.fits import Trial
from unfolded.diagnosis.slips import MAX_LAG, Change, Slip, slips_of_the_geometry, slips_of_the_signal, with_slots
from unfolded.receivers import MultiUserEstimate, Reason
from unfolded.support.errors import InputError, require
from unfolded.support.runtime import full_precision
from unfolded.support.tensors import cast, finite_frames, joined, take
from unfolded.system.frames import MultiUserObservation, Observation
from unfolded.system.plausible import absurdities, implied_geometry, listed, zeros_in_words, zeros_of

FRAMES = 2
# A first look at each slip takes about so many samples at each antenna, of one frame. The best get a closer look.
FIRST_SAMPLES, FEWEST_SLOTS, FINALISTS = 256, 24, 6
# Slips are looked at side by side, as the frames of a batch whose arrays have at most so many entries.
BATCH_ENTRIES = 2**21
# Undoing a slip must leave at most this share of the residual, or that share if the frames still do not fit.
LESS, FAR_LESS = 0.5, 0.05
# With the right geometry, at least this share of the users is reliable.
MOST = 0.6
# `noise_var` is named if it is off by more than this factor.
NOISE_FACTOR = 1.7
_ADVICE = {
    "antenna": "Check its chain and its row of H, or set its y to zero to leave it out.",
    "slot": "Look for interference, clipping or a late switch of the RIS, or set their y to zero to leave them out.",
    "band": "Look for an interferer there, or for a wrong pilot or gain.",
}


@dataclass(frozen=True)
class Finding:
    """One fault. `cause` is its kind, such as "conjugate" or "lag", and `text` says what is wrong and how to fix it."""

    cause: str
    text: str
    _undo: Change | None = field(default=None, repr=False, compare=False)


class Diagnosis(Sequence[Finding]):
    """What `diagnose` found: a sequence of findings, which is empty for a clean capture. Print it to read them.

    Attributes:
        geometry: a sentence with the carrier, the RISs' size and the users' distances that the capture implies.
    """

    def __init__(self, findings: Iterable[Finding], geometry: str) -> None:
        self._findings, self.geometry = tuple(findings), geometry

    @overload
    def __getitem__(self, index: int) -> Finding: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Finding]: ...
    def __getitem__(self, index: Any) -> Any:
        return self._findings[index]

    def __len__(self) -> int:
        return len(self._findings)

    def __repr__(self) -> str:
        return "\n".join(finding.text for finding in self) or "The frames fit the model."

    def corrected(self, observation: Any) -> Any:
        """A copy with the slips undone, and without a `noise_var` that was named. Undoing a lag drops some slots."""
        for finding in self:
            observation = observation if finding._undo is None else finding._undo(observation)
        return observation


@full_precision()
@torch.no_grad()
def diagnose(observation: Any) -> Diagnosis:
    """Says what is likely wrong with a capture of either stage, from its first two frames. It changes nothing."""
    require(isinstance(observation, Observation), "diagnose takes an observation, as of load_capture.")
    observation.check()
    require(not observation.y.is_meta, "diagnose needs data, so the observation cannot be on the meta device.")
    findings = [*_not_finite(observation)]
    findings += [Finding("zeros", text) for text in zeros_in_words(*zeros_of(observation.y))]
    usable = finite_frames([observation.y, observation.pilots, observation.ris_phases]) & observation.y.flatten(1).any(
        1
    )
    if not usable.any():
        return Diagnosis([*findings, Finding("zeros", "No frame holds a signal: y is all zero, or not finite.")], "")

    given = cast(take(observation, usable.nonzero()[:FRAMES, 0]), torch.complex128)
    seen = given.replace(noise_var=None, prior_llr=None)
    seen = seen.replace(prior_positions=None, prior_covariance=None) if isinstance(seen, MultiUserObservation) else seen
    fit, told = Trial.of(seen), None if given.noise_var is None else float(given.noise_var.mean())
    if not fit.is_explained or fit.reliable == 0 or (told is not None and fit.power > 2 * told):
        seen, fit = _with_best(_of_the_signal(seen, fit), seen, fit, findings)
    if fit.rays_miss:
        seen, fit = _with_best(_of_the_geometry(seen, fit), seen, fit, findings)

    findings += _of_the_chains(fit)
    findings += [
        Finding(noun, f"The residual stands out in {where}. {_ADVICE[noun]}") for noun, where in fit.outliers().items()
    ]
    findings += _of_the_noise(told, fit)
    estimate, positions = fit.estimate, None
    if isinstance(estimate, MultiUserEstimate):
        positions = estimate.positions[estimate.reliable & (estimate.position_covariance[..., 0, 0] < 1e12)]
    findings += [Finding("units", text) for text in absurdities(seen, positions)]
    findings += _without_a_cause(fit, {finding.cause for finding in findings})
    return Diagnosis(findings, implied_geometry(seen, positions))


def _not_finite(observation: Observation) -> Iterator[Finding]:
    for name in observation.layout():
        array = getattr(observation, name)
        if isinstance(array, torch.Tensor) and "prior" not in name and len(bad := (~array.isfinite()).nonzero()):
            yield Finding("not finite", f"{name} holds NaN or Inf, first at index {bad[0].tolist()}, counting from 0.")


def _with_best(
    tried: list[tuple[Slip, Trial]], seen: Observation, fit: Trial, findings: list[Finding]
) -> tuple[Observation, Trial]:
    """With the first slip undone, and added to `findings`. The data cannot tell the others from it."""
    if not tried:
        return seen, fit
    (slip, fit), *alike = tried
    others = "".join(f" This fits as well: {other.text}" for other, _ in alike[:2])
    findings.append(Finding(slip.cause, slip.text + others, slip.undo))
    return slip.undo(seen), fit


def _part_of(seen: Observation, spare: int = 0) -> Observation:
    """What a first look takes, and up to `spare` slots more."""
    slots, per_slot = seen.y.shape[1], seen.y[0, 0].numel() // seen.y.shape[-1]
    count = min(slots, max(FIRST_SAMPLES // per_slot, FEWEST_SLOTS) + spare)
    return cast(with_slots(take(seen, [0]), count), torch.complex64)


def _pattern(seen: Observation) -> bytes:
    """Which bands each sender's pilots use."""
    return (seen.pilots != 0).any(seen.layout()["pilots"].index("T")).numpy(force=True).tobytes()


def _residual_powers(slips: list[Slip], seen: Observation) -> dict[int, float]:
    """Of a first look with each slip undone, by the slip's number."""
    part = _part_of(seen, MAX_LAG)
    powers: dict[int, float] = {}
    waiting: dict[Any, dict[int, Observation]] = {}
    slots = part.y.shape[1] - min(MAX_LAG, part.y.shape[1] // 3)

    def look(batch: dict[int, Observation]) -> None:
        with suppress(InputError):
            found = Trial.of(joined(list(batch.values())), is_first_look=True).residual.mean((1, 2, 3))
            powers.update(zip(batch, found.tolist(), strict=True))
        batch.clear()

    for number, slip in enumerate(slips):
        # Some orders make no capture at all, such as a wide band's pilots on the wrong users' subcarriers.
        with suppress(InputError):
            changed = with_slots(slip.undo(part), slots)
            # The frames of a batch share their codebook, and the subcarriers that are in use.
            shared = np.asarray(getattr(changed, "codebook", 0)).tobytes(), _pattern(changed)
            batch = waiting.setdefault(shared, {})
            batch[number] = changed
            if len(batch) * sum(x.numel() for x in vars(changed).values() if torch.is_tensor(x)) > BATCH_ENTRIES:
                look(batch)
    for batch in filter(None, waiting.values()):
        look(batch)
    return powers


def _of_the_signal(seen: Observation, before: Trial) -> list[tuple[Slip, Trial]]:
    """The slips that explain y best. Of those, the ones under which most users are reliable come first."""
    slips = list(slips_of_the_signal(seen))
    powers = _residual_powers(slips, seen)
    best = sorted(powers, key=powers.__getitem__)[:FINALISTS]
    # One that is no better than most is not worth the time.
    usual = statistics.median(powers.values()) if powers else 0
    finalists = [slips[number] for number in sorted(best) if powers[number] < LESS * usual]
    fits = [(slip, Trial.of(slip.undo(seen))) for slip in finalists]
    fits = [(slip, fit) for slip, fit in fits if fit.power < (LESS if fit.is_explained else FAR_LESS) * before.power]
    fits = [(slip, fit) for slip, fit in fits if LESS * fit.power < min(fit.power for _, fit in fits)]
    return _most_reliable(fits)


def _of_the_geometry(seen: Observation, before: Trial) -> list[tuple[Slip, Trial]]:
    part = _part_of(seen)
    looks = []
    for slip in slips_of_the_geometry(seen):
        with suppress(InputError):
            changed = slip.undo(part)
            meeting = before.meeting_at(changed) if slip.only_moves else None
            looks.append((slip, Trial.of(changed, is_first_look=True).meeting if meeting is None else meeting))
    looks.sort(key=lambda look: -look[1])
    fits = [(slip, Trial.of(slip.undo(seen))) for slip, meeting in looks[:FINALISTS] if meeting > 0]
    return _most_reliable([(slip, fit) for slip, fit in fits if fit.meeting >= MOST and not fit.rays_miss])


def _most_reliable(fits: list[tuple[Slip, Trial]]) -> list[tuple[Slip, Trial]]:
    most = max((fit.meeting for _, fit in fits), default=0)
    return [(slip, fit) for slip, fit in fits if fit.meeting >= 0.9 * most]


def _of_the_chains(fit: Trial) -> Iterator[Finding]:
    """What `refined` has allowed for by itself."""
    if (gains := getattr(fit.problem, "chain_gains", None)) is not None:
        where = listed("antenna", (gains != 1).any(0).cpu())
        yield Finding("chain", f"The gain differs in {where} (counting from 0). H knows of it, so that does no harm.")
    if fit.problem.dc_offset is not None and fit.is_explained and fit.problem.dc_offset.any():
        yield Finding("DC offset", "y has a DC offset. `refined` fits it, but `paper` does not.")


def _of_the_noise(told: float | None, fit: Trial) -> Iterator[Finding]:
    seen = float(fit.estimate.noise_var.mean())
    if told is None or 1 / NOISE_FACTOR < told / seen < NOISE_FACTOR or not (fit.is_explained or told > seen):
        return
    # Without any noise, the level seen is the receiver's own floor.
    if told < seen < 2 * float((fit.problem.noise_floor * fit.problem.y_unit**2).mean()):
        return
    guesses = {
        "It seems to be a standard deviation: square it.": told**2,
        "It seems to be of one real part: give that of I and Q together.": 2 * told,
        "It seems to be in dB: give the variance itself.": 10 ** min(told / 10, 300),
    }
    fix = next((text for text, value in guesses.items() if value and abs(math.log(value / seen)) < 0.3), None)
    text = (
        f"noise_var is {told:.3g}, but the level seen is {seen:.3g}. {fix or 'Give it on the scale of y, or omit it.'}"
    )
    yield Finding("noise_var", text, lambda observation: observation.replace(noise_var=None))


def _without_a_cause(fit: Trial, causes: set[str]) -> Iterator[Finding]:
    if fit.rays_miss:
        yield Finding(
            "unknown",
            "The RISs' rays do not meet, and no cause was found among the usual slips. Check ris_positions, ris_axes "
            "and ris_spacing, or calibrate the site.",
        )
    elif not fit.is_explained and not causes & {"antenna", "slot", "band"}:
        yield Finding(
            "unknown",
            f"The residual is {fit.estimate.misfit_db.max():.0f} dB above the noise, and no cause was found among the "
            "usual slips. Look for clipping, an I/Q image, phase noise, an old H or errors of the RISs' elements.",
        )
    elif fit.reliable == 0 and fit.is_explained:
        reason = getattr(fit.estimate, "reason", None)
        why = "" if reason is None else f" Most often, {Reason(int(reason.flatten().mode().values)).words}."
        yield Finding("unknown", f"No estimate is reliable, and no cause was found among the usual slips.{why}")
