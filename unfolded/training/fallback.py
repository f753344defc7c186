"""A model with a fallback to LMMSE leaves it only as far as the validation frames support."""

from torch import Tensor, nn

from unfolded.solvers.sparse.channel import ChannelPrior
from unfolded.support.errors import notify
from unfolded.tasks.base import Batch
from unfolded.training.objective import Objective

TRUSTS = (0.0, 0.25, 0.5, 0.75, 0.9, 1.0)


def trust_of(model: nn.Module) -> Tensor | None:
    """The share of the network in the model's result, if it has a fallback."""
    return next((part.trust for part in model.modules() if isinstance(part, ChannelPrior)), None)


def trust_fully(model: nn.Module) -> None:
    """Training sees the network alone."""
    if (trust := trust_of(model)) is not None:
        trust.fill_(1)


def choose_trust(model: nn.Module, trust: Tensor, objective: Objective, batches: list[Batch]) -> None:
    """The best of `TRUSTS` among those that lead the fallback by more than the groups' noise, or else 0."""
    found, criterion = {}, objective.criterion()
    for value in TRUSTS:
        trust.fill_(value)
        found[value] = objective.measure(model.eval(), batches)
    supported = [value for value in TRUSTS if criterion.leads(found[value], found[0.0])]
    best = min(supported, key=lambda value: criterion.value(found[value]), default=0.0)
    trust.fill_(best)
    if not supported:
        notify("The network does not lead LMMSE on the validation frames, so the checkpoint gives LMMSE's estimate.")
    elif best < 1:
        notify(f"The validation frames support {best:.0%} of the way from LMMSE's estimate to the network's.")
