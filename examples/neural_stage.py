"""A neural stage inside `refined`. Run this file to train it, and then evaluate it from the command line:

unfolded-evaluate imports=[examples/neural_stage.py] checkpoint=outputs/neural_stage output_dir=outputs/neural_stage
"""

import torch
from torch import nn

import unfolded
from unfolded.receivers import GaussNewtonRefine


class LearnedStep(unfolded.Stage):
    """Gauss-Newton, with a network that decides how far each link should follow its step."""

    def __init__(self, width=16):
        super().__init__()
        self.refine = GaussNewtonRefine()
        self.network = nn.Sequential(nn.Linear(3, width), nn.SiLU(), nn.Linear(width, 1))
        # It starts as plain Gauss-Newton.
        nn.init.zeros_(self.network[-1].weight)
        nn.init.zeros_(self.network[-1].bias)

    def forward(self, state, layer):
        refined = self.refine(state, layer)
        step = refined.angles - state.angles  # [B, K, R, 2]
        powers = torch.stack([step.square().sum(-1), (refined.gains * refined.gains.conj()).real], -1)
        features = torch.cat([(powers + 1e-8).log() / 8, torch.full_like(powers[..., :1], layer / 4)], -1)
        return refined.with_paths(refined.angles + self.network(features).tanh() * step, refined.gains)


def main(folder="outputs/neural_stage", steps=150, frames=32):
    task = unfolded.make_task("multi_user", ris_shape=(8, 8), slots=16, snr_db=15)
    model = unfolded.make_receiver("refined", refine=LearnedStep(), iterations=4, track=None, reflections=None)
    baseline = unfolded.make_receiver("refined")
    options = {"steps": steps, "batch_size": 4, "half_life": 60, "validation_frames": frames}
    print(unfolded.train(model, task, folder, baseline=baseline, **options))


if __name__ == "__main__":
    main()
