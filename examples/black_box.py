"""A black-box network with a loss of its own, beside `paper` and `refined` in one report."""

import torch
from torch import nn

import unfolded


class BlackBox(nn.Module):
    """From each user's matched-filter spectra at the RISs straight to a position."""

    def __init__(self, ris_shape, centre, width=128):
        super().__init__()
        self.ris_shape = ris_shape
        self.register_buffer("centre", torch.tensor(centre))
        points = 2 * (2 * ris_shape[0]) * (2 * ris_shape[1])
        self.layers = nn.Sequential(
            nn.Linear(points, width), nn.GELU(), nn.Linear(width, width), nn.GELU(), nn.Linear(width, 3)
        )

    def forward(self, seen):
        by_user = torch.einsum("bkts,btsm->bktm", seen.pilots.conj(), seen.y)
        by_element = torch.einsum("bktm,brmn,brtn->bkrn", by_user, seen.ris_bs_channel.conj(), seen.ris_phases.conj())
        spectra = torch.fft.fft2(by_element.unflatten(-1, self.ris_shape), [2 * size for size in self.ris_shape])
        power = spectra.abs().square().flatten(3)  # [B, K, R, points]
        return {"positions": self.centre + 5 * self.layers((power / power.amax(-1, keepdim=True)).flatten(2))}


def distance(result, truth):
    return (result["positions"] - truth.positions).norm(dim=-1).mean(1)


def main(folder="outputs/black_box", steps=1500, frames=40):
    task = unfolded.make_task("multi_user", ris_shape=(6, 6), slots=64)
    torch.manual_seed(0)
    network = BlackBox((6, 6), centre=[20.0, 15.0, 10.0])
    unfolded.train(network, task, folder, loss=distance, steps=steps, half_life=400, validate_every=500)
    methods = {"black box": network, **{name: unfolded.make_receiver(name) for name in ("paper", "refined")}}
    rows = unfolded.evaluate(methods, task, folder, sweep={"snr_db": [-10, 0, 10]}, trials=frames)
    unfolded.plot_results(rows, "median_error_m").savefig(f"{folder}/black_box.png")
    return rows


if __name__ == "__main__":
    main()
