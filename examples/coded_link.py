"""An outer decoder that iterates with the receiver. The code repeats each bit twice, behind a random interleaver."""

import torch

import unfolded


def exchange(frames, ebn0_db, slots, turns=3):
    """The share of wrong message bits after each turn."""
    generator = torch.Generator().manual_seed(0)
    message = torch.randint(2, (frames, 6, slots), generator=generator)
    order = torch.randperm(2 * slots, generator=generator)
    bits = message.repeat(1, 1, 2)[..., order].view(frames, 6, slots, 2)
    scenario = unfolded.load_scenario("paper", slots=slots)
    observation, _ = unfolded.simulate_multi_user(scenario, ebn0_db, frames, bits=bits)

    receiver, prior, rates = unfolded.make_receiver("refined"), torch.zeros(bits.shape), []
    for _ in range(turns):
        extrinsic = receiver(observation.replace(prior_llr=prior)).llr - prior
        copies = extrinsic.flatten(2)[..., order.argsort()].view(frames, 6, 2, slots)
        rates.append(((copies.sum(2) < 0) != message).float().mean().item())
        # What the decoder knows of one copy is what the receiver said of the other.
        prior = copies.flip(2).flatten(2)[..., order].view(bits.shape)
    return rates


def main(frames=100, ebn0_db=-32, slots=64):
    rates = exchange(frames, ebn0_db, slots)
    print("message errors after each turn:", ", ".join(f"{rate:.2%}" for rate in rates))
    return rates


if __name__ == "__main__":
    main()
