"""The models that the docs say `torch.export` takes give the same there, on inputs that it has not seen."""

import pytest
import torch

from tests.helpers import jiggle, outputs
from unfolded import Amp, Fista, InputError, Omp, SblEm, Scenario, ScmaEpa, ScmaMl, ScmaMpa, UampSbl, Vamp, make_task

SPARSE = make_task("sparse", rows=6, columns=10, density=0.2, is_complex=True, noise_known=True, frames_per_matrix=2)
SCMA = make_task("scma", blocks=1)
CODEBOOK = Scenario().codebook
MODELS = {
    "SblEm": lambda: SblEm(1).unfold(hidden=2),
    "UampSbl": lambda: UampSbl(1).unfold(),
    "Omp, with its stopping rule": lambda: Omp(2, 0.5),
    "Fista": lambda: Fista(1, analytic=True, learned=torch.ones(6, 10)).unfold(),
    "Amp": lambda: Amp(1).unfold(),
    "Vamp": lambda: Vamp(1).unfold(),
    "ScmaMpa": lambda: ScmaMpa(CODEBOOK, 1).unfold(),
    "ScmaEpa": lambda: ScmaEpa(CODEBOOK, 1).unfold(),
    "ScmaMl": lambda: ScmaMl(CODEBOOK),
}


@pytest.mark.parametrize("name", MODELS)
def test_an_exported_solver_computes_the_same(name):
    model, task = jiggle(MODELS[name]()), SCMA if name.startswith("Scma") else SPARSE
    # A Python number would become a constant of the program.
    exported = torch.export.export(model, tuple(map(torch.as_tensor, task.frames([0, 1]).inputs))).module()
    other = tuple(map(torch.as_tensor, task.replace(snr_db=25).frames([2, 3]).inputs))
    torch.testing.assert_close(outputs(exported(*other)), outputs(model(*other)), rtol=1e-3, atol=1e-4)


def test_a_model_with_a_second_attempt_is_refused():
    with pytest.raises(InputError, match="fix_depth"):
        torch.export.export(UampSbl(3).unfold(layers=1), SPARSE.frames(2).inputs)
