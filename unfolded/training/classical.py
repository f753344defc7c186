"""The classical solver that an unfolded model stands on, run until it converges."""

import inspect
from typing import Any

from torch import nn

from unfolded.receivers.presets import KINDS, make_receiver
from unfolded.solvers.component import UNFOLDING, Component, Description, build, describe, is_all_shipped, is_shipped
from unfolded.solvers.loop import Solver
from unfolded.solvers.schedule import Learnable
from unfolded.support.runtime import full_precision, own_random_state

# For a solver of the user's that has no stopping rule by default. Proximal gradient steps need about so many.
OWN_STOPPING_RULE = {"iterations": 2000, "tolerance": 1e-10}


def built(description: Description) -> Any:
    # A user's constructor draws initial weights.
    with own_random_state(), full_precision():
        return build(description)


def without_networks(description: Description) -> Any:
    """Built without a part such as a learned prior. Untrained it does nothing, but once unfolded it would take time."""
    model = built(description)
    parts = model.named_children() if is_all_shipped(model) else ()
    idle = [name for name, part in parts if isinstance(part, Learnable) and isinstance(part, Component)]
    return built(description | dict.fromkeys(idle)) if idle else model


def converged_form(model: nn.Module, kind: str | None) -> Any:
    """Of an unfolded solver, or of one inside `model` that solves tasks of this `kind` by itself. Or else None.

    It has the model's options, but no network, and at least the iterations that its classes take by default.
    """
    unfolded = [part for part in model.modules() if isinstance(part, Solver) and part.unfolding]
    # Taken out of a model that chooses what is sent, a solver may no longer match the frames.
    is_separable = kind is not None and getattr(model, "design", None) is None
    solver = next((part for part in unfolded if part is model or (is_separable and part.solves == kind)), None)
    if solver is None:
        return None
    try:
        classical = without_networks(_run_out(describe(solver)))
    except Exception:  # a user's constructor may refuse another depth in any way, and the checkpoint must still open
        return None
    if classical.state_dict():
        # A stage that the receiver cannot do without is a network.
        return make_receiver("refined", solver.solves) if solver.solves in KINDS else None
    if not is_shipped(type(classical)) and not classical.tolerance:
        classical.iterations = max(classical.iterations, OWN_STOPPING_RULE["iterations"])
        classical.tolerance = OWN_STOPPING_RULE["tolerance"]
    return classical


def _run_out(value: Any) -> Any:
    """A description, and those inside it, with no earlier stop than by default and without optional networks."""
    if isinstance(value, list):
        return [_run_out(item) for item in value]
    if not (isinstance(value, dict) and "type" in value):
        return value
    module = built(value)
    if not isinstance(module, Component):
        return value
    defaults = {name: parameter.default for name, parameter in inspect.signature(type(module)).parameters.items()}
    dropped = (UNFOLDING, *getattr(module, "only_for_layers", ()))
    options = {name: _run_out(x) for name, x in value.items() if name not in dropped}
    for name, option in options.items():
        default = defaults.get(name, inspect.Parameter.empty)
        is_part = isinstance(option, dict) and "type" in option
        is_optional = is_part and default is None and is_shipped(type(module))
        if is_optional and (name == "design" or built(option).state_dict()):
            options[name] = None
        elif name == "iterations" and type(option) is type(default) is int:
            options[name] = max(option, default)
        elif name == "tolerance" and isinstance(default, float) and default > 0:
            options[name] = min(option or default, default)
    return options
