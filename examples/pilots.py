"""Learns eight pilots for the second RIS of a ray-traced square, and uses them on a channel of its own."""

import torch

import unfolded


def main(folder="outputs/pilots", steps=600, antennas=64):
    task = unfolded.make_task("pilots", channels="etoile", ris=1, rows=8, array_shape=antennas)
    model = unfolded.ChannelEstimator(
        **task.prior(),
        learn=["variances"],
        iterations=8,
        update=unfolded.ConvolutionalUpdate(channels=12, depth=3),
        design=unfolded.PilotDesign(rows=8, antennas=antennas),
    )
    rates = {"learning_rate": 0.03, "network_learning_rate": 0.004, "design_learning_rate": 0.08, "half_life": 200}
    unfolded.train(model, task, folder, steps=steps, batch_size=32, layer_decay=0, tuning_steps=0, **rates)
    unfolded.plot_prior(model).savefig(f"{folder}/pilots.png")

    # A link needs only the phases W and the estimator.
    model = unfolded.load_model(folder)
    W, h = model.design(), task.frames(240).truth.channel  # of users that training has not seen
    noise = torch.randn(len(h), len(W), dtype=h.dtype, generator=torch.Generator().manual_seed(0))
    estimate = model(W, h @ W.T + 0.1 * noise, noise_var=0.01).mean
    return float(10 * (estimate - h).abs().square().mean().log10())


if __name__ == "__main__":
    print(f"NMSE {main():.1f} dB")
