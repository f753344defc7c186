"""A learnable gain and phase for each RIS element."""

import torch
from torch import Tensor, nn

from unfolded.receivers.multi_user.direct.fit import direct_subspace
from unfolded.receivers.multi_user.state import State
from unfolded.receivers.stage import require_narrow
from unfolded.solvers.component import Component
from unfolded.solvers.linalg import matvec
from unfolded.solvers.schedule import Learnable
from unfolded.support.errors import check_integer, require
from unfolded.support.tensors import abs2, constant
from unfolded.system.channels import link_cascades, signal_columns
from unfolded.system.fitting.path_fit import PathFit


class ElementCalibration(Component, Learnable):
    """Multiplies the commanded phases by what each element really does. It starts at 1, and belongs to one site."""

    log_gain: nn.Parameter | None

    def __init__(self, surfaces: int = 2, elements: int = 144) -> None:
        super().__init__()
        self.surfaces = check_integer("calibration.surfaces", surfaces, 1, 64)
        self.elements = check_integer("calibration.elements", elements, 1, 2**20)
        self.register_parameter("log_gain", None)

    def release(self, layers: int, hidden: int) -> None:
        if self.log_gain is None:
            self.log_gain = nn.Parameter(torch.zeros(self.surfaces, self.elements, 2, dtype=torch.float32))

    def forward(self, phases: Tensor) -> Tensor:
        """The elements' complex gains [R, N], to suit `phases` [B, R, T, N]."""
        require(
            (phases.shape[1], phases.shape[3]) == (self.surfaces, self.elements),
            f"The calibration is for {self.surfaces} RISs of {self.elements} elements, but ris_phases is "
            f"{list(phases.shape)}. Set model.calibration.surfaces and .elements to match, and train it.",
        )
        if self.log_gain is None:
            return torch.ones_like(phases[0, :, 0])
        return torch.view_as_complex(constant(self.log_gain, phases).contiguous()).exp()


def calibration_misfit(state: State, applied: Tensor, element_gains: Tensor, sources: Tensor) -> Tensor:
    """The residual power [B] with the users at `sources` and `element_gains` in place of the `applied` ones.

    Without known angles, a slope of phase across an RIS could not be told from a shift of every user.
    """
    problem = state.problem
    require_narrow(problem.band)
    fields = problem.ris.response(sources, centred=False) * (element_gains / applied)[:, None]
    columns = signal_columns(state.symbols, state.paths.turned(link_cascades(problem.channel, problem.phases, fields)))
    y = state.through_ris
    if (unknown := direct_subspace(state)) is not None:
        columns, y = (unknown.remove(x.flatten(3).flatten(1, 2)).view_as(x) for x in (columns, y))
    columns = columns.flatten(1, 3)
    y = y.flatten(1)
    # At the least-squares gains the misfit does not depend on them to first order.
    gains = PathFit.of(columns.detach()[..., None], y).gains()
    return abs2(y - matvec(columns, gains)).mean(1) + problem.noise_floor
