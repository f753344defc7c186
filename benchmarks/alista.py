"""Eight layers on the test problem of the LISTA papers: `python -m benchmarks.alista FILE OUTPUT_DIR`.

FILE holds the matrix A and the test vectors x. Training takes A alone, and draws its own vectors.
"""

import sys

import unfolded

OPTIONS = {"snr_db": 40, "noise_known": True}


def main(path: str, folder: str) -> None:
    model = unfolded.SblEm(iterations=8).unfold(hidden=16)
    task = unfolded.make_task("sparse", matrix=path, **OPTIONS)
    rates = {"learning_rate": 0.03, "network_learning_rate": 0.015, "half_life": 150}
    unfolded.train(model, task, folder, steps=600, batch_size=4, validate_every=200, tuning_steps=0, **rates)
    test = unfolded.make_task("sparse", input=path, **OPTIONS)
    for row in unfolded.evaluate({"SBL-EM, 8 layers": model}, test, folder):
        if row.metric == "nmse_db":
            gap = f", {row.difference:+.2f} [{row.difference_low:+.2f}, {row.difference_high:+.2f}]" * bool(row.versus)
            print(f"{row.method}: {row.estimate:.2f} dB [{row.low:.2f}, {row.high:.2f}] over {row.trials} vectors{gap}")


if __name__ == "__main__":
    main(*sys.argv[1:])
