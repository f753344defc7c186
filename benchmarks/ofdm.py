"""`refined` in a wide band, and with the BS as an anchor: `python -m benchmarks.ofdm [FRAMES] [ROW ...]`."""

import math
import sys
from pathlib import Path

import numpy as np
import torch

import unfolded
from benchmarks.multipath import METRICS, table
from tests.sounding import LIGHT, wide_matched_filter, wide_sounding
from unfolded.evaluation.statistics import interval

FACTORY = Path(__file__).parents[2] / "shared/raytraced/raytraced_factory.npz"
BAND = {"slots": 16, "subcarriers": 64, "subcarrier_spacing": 100e6 / 64}
ONE_RIS = {"ris_positions": [(-30, 28, 21)]}
STRAIGHT = {"direct_path_db": 0, "direct_paths": 1, "bs_anchor": True}
BLOCKED = {"direct_path_db": 0, "direct_blockage": 0.5, "bs_anchor": True}
USERS = {
    "two-ris": BAND,
    "4-slots": BAND | {"slots": 4},
    "synchronised": BAND | {"clock_error": 0},
    "direct": BAND | STRAIGHT,
    "direct-narrow": STRAIGHT,
    "one-ris-direct": BAND | ONE_RIS | STRAIGHT,
    "one-ris-synchronised": BAND | ONE_RIS | {"clock_error": 0},
    "400-mhz": BAND | {"subcarriers": 256},
    "no-walls": BAND | {"walls": []},
    "wall-and-ground": BAND | {"walls": [(1, 33, 0.5), (2, -1.5, 0.5)]},
    "etoile": BAND | {"scenario": "etoile"},
    "blocked": BAND | BLOCKED,
    "blocked-narrow": BLOCKED,
    "blocked-one-ris": BAND | ONE_RIS | BLOCKED,
    "together": BAND | BLOCKED | {"user_paths": 3, "frequency_offset": 0.3, "phase_design": "learned"},
}
if FACTORY.exists():
    USERS["factory"] = BAND | {"traced": str(FACTORY), "bs_anchor": True}
    USERS["factory-narrow"] = {"traced": str(FACTORY), "bs_anchor": True}
# The yardstick with 100 of its 3000 subcarriers, over the same band and with the same energy.
THINNED = {
    "scenario": "yardstick",
    "subcarriers": 100,
    "subcarrier_spacing": 3.6e6,
    "snr_db": 97.43 + 10 * math.log10(30),
}
for distance, level in {1: 41.1, 3.41: 41.2, 10.27: 41.9, 21.43: 42.5, 35: 42.7}.items():
    x = distance / math.sqrt(2)
    USERS[f"yardstick-{distance}"] = THINNED | {"user_region": [[-x, -x], [x, x], [-10, -10]], "direct_path_db": level}
OF_USERS = (
    unfolded.Metric("median bound (cm)", "", "bound cm", "median"),
    unfolded.Metric("RMS of error over bound", "", "ratio", "rms"),
    *METRICS,
)

SITES = {
    "site": BAND | {"kind": "fixed_site"},
    "site-400-mhz": BAND | {"kind": "fixed_site", "scenario": "wide", "slots": 32, "subcarriers": 256},
}
OF_SITES = (
    unfolded.Metric("bound (dB)", "", "least nmse", scale="db"),
    unfolded.Metric("NMSE (dB)", "", "nmse", scale="db"),
    unfolded.Metric("median (dB)", "", "nmse", "median", "db"),
    unfolded.Metric("10 dB over the bound (%)", "", "far_from_bound", "rate"),
    unfolded.Metric("reliable (%)", "", "reliable", "rate"),
)


@torch.no_grad()
def sounding(frames: int) -> None:
    capture, angles, distance = wide_sounding(frames, seed=1)
    found = unfolded.make_receiver()(unfolded.MultiUserObservation(**capture))
    ours = found.angles[:, 0, 0].numpy(), found.delays[:, 0, 0].numpy() * LIGHT
    print(f"| over {frames} frames | median error in azimuth (degrees) | and in range (cm) |")
    for name, (direction, metres) in {"refined": ours, "matched filter": wide_matched_filter(capture)}.items():
        errors = np.degrees(np.arcsin(direction[:, 0]) - np.arcsin(angles[:, 0])), 100 * (metres - distance)
        values = (interval(unfolded.Metric("", "", "", "median"), np.abs(error)) for error in errors)
        print(f"| {name} | {' | '.join(f'{x.estimate:.3g} [{x.low:.3g}, {x.high:.3g}]' for x in values)} |")


def main(frames: str = "200", *rows: str) -> None:
    known = [*USERS, *SITES, "sounding"]
    if unknown := set(rows) - set(known):
        sys.exit(f"error: no row is called {', '.join(unknown)}. Choose from: {', '.join(known)}.")
    for group, metrics in ((USERS, OF_USERS), (SITES, OF_SITES)):
        if names := [name for name in rows or known if name in group]:
            table(group, metrics, int(frames), names)
    if "sounding" in (rows or known):
        sounding(int(frames))


if __name__ == "__main__":
    main(*sys.argv[1:])
