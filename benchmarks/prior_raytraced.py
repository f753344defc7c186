"""`clustered_sbl` on ray-traced channels, before and after fine-tuning.

`python -m benchmarks.prior_raytraced OUTPUT_DIR [PATH_LIST]` takes a path list by its name or its file.
"""

import sys
from pathlib import Path

import numpy as np
import torch

import unfolded
from benchmarks.prior_rivals import print_nmse, solver, tuned
from unfolded.data.raytraced import load_traced
from unfolded.system.geometry.arrays import Array

ANTENNAS = 64
# Of the fine-tuning. The rates are low and soon fall, since a site has few channels.
TRAINER = {"steps": 200, "network_learning_rate": 0.001, "learning_rate": 0.003, "half_life": 100, "tuning_steps": 0}


def channels_of(path_list: str) -> np.ndarray:
    """h [places x RISs, N] from each user to a line along each RIS's first axis. Places are in a random order."""
    fields, layout = load_traced(path_list)
    scene, lines = fields["traced"], Array(fields["ris_positions"], (ANTENNAS, 1), layout.get("ris_axes"))
    gains = scene.gains_in_front("user_ris", lines)  # [R, U, P]
    cosines = torch.tensor(np.einsum("rupx,rx->rup", scene.user_ris_dir_ris, lines.axes[:, 0]))
    responses = lines[:, None, None].response(cosines[..., None]).numpy()  # [R, U, P, N]
    by_place = np.random.default_rng(0).permutation(np.einsum("rup,rupn->urn", gains, responses))
    channels = by_place.reshape(-1, ANTENNAS)
    return channels[channels.any(1)]


def main(output_dir: str, path_list: str = "etoile") -> None:
    folder = Path(output_dir)
    folder.mkdir(parents=True, exist_ok=True)
    np.savez(folder / "channels.npz", h=channels_of(path_list))
    task = unfolded.make_task("clustered", channels=folder / "channels.npz")
    methods = {"clustered_sbl": unfolded.load_model("clustered_sbl"), "untrained": unfolded.SblEm(10, 0)}
    for label, averages in (("SBL-EM, tuned", False), ("neighbour average, tuned", True)):
        options, _ = tuned(task, averages)
        methods[label] = solver(**options)
        print(f"{label}: {options}")
    checkpoint = unfolded.train(unfolded.load_model("clustered_sbl"), task, folder / "fine_tuned", **TRAINER)
    methods["fine-tuned"] = unfolded.load_model(checkpoint)
    print_nmse(unfolded.evaluate(methods, task, folder, split="test", workers=1))


if __name__ == "__main__":
    main(*sys.argv[1:])
