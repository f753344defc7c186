"""What every solver and receiver promises."""

import dataclasses

import pytest
import torch
from torch.func import functional_call

from tests.helpers import CASES, headline, jiggle, outputs
from tests.meta_device import on_meta
from unfolded import Status
from unfolded.solvers.component import build
from unfolded.support.tensors import cast

DOUBLE = torch.complex128
# The receivers take long, so `make test` runs one of each stage, and `make slow-test` the others.
SLOW = {case for case in CASES if case.startswith(("paper", "refined"))} - {"refined_multi_user", "paper_fixed_site"}
pytestmark = pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.slow] * (case in SLOW)) for case in CASES]
)


def prepared(case, depth, frames=range(2), dtype=DOUBLE, **changes):
    make, task = CASES[case]
    return make(depth), task.replace(**changes).frames(frames, dtype=dtype)


def with_y(inputs, change):
    if dataclasses.is_dataclass(inputs[0]):
        return (dataclasses.replace(inputs[0], y=change(inputs[0].y)),)
    at = 0 if inputs[1].ndim == 5 else 1
    return (*inputs[:at], change(inputs[at]), *inputs[at + 1 :])


@pytest.mark.parametrize("unfolding", [{}, {"tied": True}, {"hidden": 4}], ids=str)
def test_untrained_network_is_the_classical_solver(case, unfolding):
    model, batch = prepared(case, 3)
    classical = outputs(model.fix_depth()(*batch.inputs))
    network = build(model.describe()).unfold(**unfolding)
    assert not list(model.parameters()) and list(network.parameters())
    torch.testing.assert_close(outputs(network(*batch.inputs)), classical, rtol=1e-7, atol=1e-9)


def test_gradients_match_finite_differences(case):
    model, batch = prepared(case, 2, range(1))
    parameters = dict(jiggle(model.unfold(hidden=3).double(), 0.02).named_parameters())

    def run(y_shift, *values):
        inputs = with_y(batch.inputs, lambda y: y + y_shift * y.flip(-1))
        return headline(functional_call(model, dict(zip(parameters, values, strict=True)), inputs))

    # A receiver's scaling of y is a constant to autograd, so y is checked on the bare solvers.
    y_shift = torch.zeros((), dtype=torch.float64, requires_grad=not dataclasses.is_dataclass(batch.inputs[0]))
    values, generator = [y_shift, *parameters.values()], torch.Generator().manual_seed(0)
    output = run(*values)
    weights = torch.randn(output.shape, dtype=output.dtype, generator=generator) / output.numel() ** 0.5
    free = [at for at, x in enumerate(values) if x.requires_grad]
    gradients = torch.autograd.grad((weights * output).real.sum(), [values[at] for at in free], materialize_grads=True)
    # Each tensor moves along a random direction of its own.
    for at, gradient in zip(free, gradients, strict=True):
        move = torch.randn(gradient.shape, dtype=gradient.dtype, generator=generator)
        move = 1e-6 * move / move.norm()
        expected = (gradient * move).sum()
        with torch.inference_mode():
            ahead = run(*values[:at], values[at] + move, *values[at + 1 :])
            measured = (weights * (ahead - output)).real.sum()
            # The central difference costs a second run, and is needed only where the curvature shows.
            if not torch.isclose(expected, measured, rtol=1e-3, atol=1e-12):
                measured = (weights * (ahead - run(*values[:at], values[at] - move, *values[at + 1 :]))).real.sum() / 2
        torch.testing.assert_close(expected, measured, rtol=1e-3, atol=1e-12)


def test_a_frame_does_not_depend_on_its_batch(case):
    model, batch = prepared(case, 12, range(3))
    together = model(*batch.inputs)
    for index in range(3):
        alone = model(*prepared(case, 12, [index])[1].inputs)
        torch.testing.assert_close(headline(alone)[0], headline(together)[index], rtol=1e-6, atol=1e-6)
        assert torch.equal(alone.iterations[0], together.iterations[index])


def test_a_nan_stays_in_its_frame(case):
    model, batch = prepared(case, 3)
    poisoned = model(*with_y(batch.inputs, lambda y: torch.cat([y[:1] * torch.nan, y[1:]])))
    assert (poisoned.status[0] == Status.NON_FINITE).all() and (poisoned.status[1] != Status.NON_FINITE).all()
    torch.testing.assert_close(headline(poisoned)[1], headline(model(*batch.inputs))[1], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("dtype", [torch.complex64, DOUBLE])
def test_outputs_follow_the_precision_of_the_inputs(case, dtype):
    model, batch = prepared(case, 2, dtype=dtype)
    for name, x in outputs(model.unfold(hidden=2)(*batch.inputs)).items():
        assert x.dtype in (dtype, dtype.to_real(), torch.int64, torch.bool), name


def test_outputs_follow_the_device_of_the_inputs(case):
    model, batch = prepared(case, 2, dtype=torch.complex64)
    result = on_meta(model, *batch.inputs)
    shapes = {name: x.shape for name, x in outputs(model(*batch.inputs)).items()}
    assert {name: x.shape for name, x in outputs(result).items() if x.is_meta} == shapes


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_agrees_with_the_cpu(case):
    model, batch = prepared(case, 2)
    on_gpu = model(*cast(batch.inputs, DOUBLE, "cuda"))
    torch.testing.assert_close(headline(on_gpu).cpu(), headline(model(*batch.inputs)), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.complex64, DOUBLE])
@pytest.mark.parametrize("signal", ["60 dB", "no noise", "zero"])
def test_values_and_gradients_stay_finite(case, signal, dtype):
    model, batch = prepared(case, 6, dtype=dtype, snr_db=float("inf") if signal == "no noise" else 60)
    inputs = with_y(batch.inputs, torch.zeros_like) if signal == "zero" else batch.inputs
    result = jiggle(model.unfold(hidden=3), 0.01)(*inputs)
    assert (result.status != Status.NON_FINITE).all()
    assert [name for name, x in outputs(result).items() if not x.isfinite().all()] == []
    CASES[case][1].loss(result, batch.truth).sum().backward()
    gradients = {name: p.grad for name, p in model.named_parameters() if p.grad is not None}
    assert gradients and [name for name, x in gradients.items() if not x.isfinite().all()] == []
