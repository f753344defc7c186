"""Your own RIS phases and channel model: one-bit codes, and a rich Rayleigh channel from the RISs to the BS."""

import numpy as np
import scipy.linalg

import unfolded

scenario = unfolded.load_scenario("paper", ris_shape=(8, 8), slots=32)


def rayleigh_channel(rng):
    """H [R, M, N] of one frame, in which neighbouring antennas are correlated."""
    shape = (scenario.surfaces, scenario.antennas, scenario.elements)
    white = (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
    return np.linalg.cholesky(scipy.linalg.toeplitz(0.7 ** np.arange(scenario.antennas))) @ white


def hadamard_phases(H, rng):
    """[R, T, N] of one frame: some rows of a Hadamard matrix, behind a random sign for each element."""
    rows = scipy.linalg.hadamard(scenario.elements)[: scenario.slots]
    return rows * rng.choice([-1, 1], (scenario.surfaces, 1, scenario.elements))


def main(folder="outputs/own_site", frames=40):
    own = {"ris_bs_channel": rayleigh_channel, "ris_phases": hadamard_phases}
    receiver = unfolded.make_receiver("refined")
    task = unfolded.make_task("multi_user", scenario=scenario, **own)
    rows = unfolded.evaluate({"refined": receiver}, task, folder, sweep={"snr_db": [0, 20]}, trials=frames)

    observation, truth = unfolded.simulate_multi_user(scenario, 10, frames=5, **own)
    unfolded.plot_scene(scenario, truth, {"refined": receiver(observation)}).savefig(f"{folder}/own_site.png")
    return rows


if __name__ == "__main__":
    main()
