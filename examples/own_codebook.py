"""Learns an SCMA codebook for a factor graph of your own, saves it, and compares it with the classical design."""

from pathlib import Path

import unfolded

# Each user's bands: five users share four.
GRAPH = [[0, 1], [0, 2], [1, 3], [2, 3], [0, 3]]


def main(output_dir="outputs/own_codebook", graph=GRAPH, steps=400, frames=400, starts=8):
    output_dir = Path(output_dir)
    task = unfolded.make_task("scma", codebook={"graph": graph, "codewords": 4}, fading="none", snr_db=8)
    design = unfolded.LearnedCodebook(task.codebook, antipodal=True)
    model = unfolded.ScmaMpa(task.codebook, iterations=4, freshness=1, design=design)
    rates = {"learning_rate": 0.003, "network_learning_rate": 0.03, "half_life": 120}
    unfolded.train(model, task.replace(hardest_of=8), output_dir, steps=steps, batch_size=1, tuning_steps=0, **rates)
    path = unfolded.save_codebook(output_dir / "codebook.npz", model.design())

    codebooks = {
        "learned": unfolded.load_codebook(path),
        "union bound": unfolded.design_codebook(task.codebook, snr_db=8, starts=starts),
        "random start": task.codebook,
    }
    # A decoder with a design has the task send it, so each codebook meets the same bits and noise.
    methods = {name: unfolded.ScmaMpa(x, design=unfolded.LearnedCodebook(x)) for name, x in codebooks.items()}
    rows = unfolded.evaluate(methods, task, output_dir, trials=frames)
    for row in rows:
        if row.metric == "ber":
            print(f"{row.method}: BER {row.estimate:.1e} [{row.low:.1e}, {row.high:.1e}]")
    return rows


if __name__ == "__main__":
    main()
