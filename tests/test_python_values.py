"""Any ordinary number, sequence or array will do, and no ambient setting or lone scale changes a result."""

import contextlib
import dataclasses
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
import torch

from tests.helpers import CASES, SMALL, headline, outputs
from unfolded import (
    InputError,
    SblEm,
    Scenario,
    ScmaMpa,
    UampSbl,
    evaluate,
    load_model,
    load_results,
    make_receiver,
    make_task,
    save_capture,
    simulate_multi_user,
    train,
)

NUMBERS = [np.int64, np.uint8, np.float32, float, np.array, torch.tensor, Fraction]
ARRAYS = {
    "NumPy": lambda x: x,
    "reversed view": lambda x: np.flip(np.flip(x).copy()),
    "column major": np.asfortranarray,
    "big endian": lambda x: x.astype(x.dtype.newbyteorder(">")),
    "read only": lambda x: np.broadcast_to(x, x.shape),
    "long double": lambda x: x.astype(np.clongdouble if np.iscomplexobj(x) else np.longdouble),
    "list": np.ndarray.tolist,
    "conjugate view": lambda x: torch.tensor(x.conj()).conj(),
}


@pytest.mark.parametrize("number", NUMBERS, ids=lambda kind: kind.__name__)
def test_any_number_configures_a_run_that_reads_back(number, tmp_path):
    def run(folder, n):
        task, model = make_task("sparse", rows=n(6), columns=n(9), snr_db=n(20)), UampSbl(n(2), rate=n(0))
        options = {"steps": n(1), "batch_size": n(2), "gradient_clip": n(1), "tuning_steps": n(0), "seed": n(1)}
        path = train(model.unfold(hidden=n(2)), task, folder, sweep={"rows": (n(5),)}, vary={"rows": [n(5)]}, **options)
        rows = evaluate({"m": load_model(path)}, task, folder, sweep={"rows": [n(5), n(7)]}, trials=n(2), seed=n(3))
        assert [row.method for row in load_results(folder)] == [row.method for row in rows]
        return [row.estimate for row in rows if row.metric == "nmse_db"]

    assert run(tmp_path / "theirs", number) == run(tmp_path / "plain", int)


@pytest.mark.parametrize(
    "values", [np.arange(4, 8, 2), range(4, 8, 2), (4, 6), torch.tensor([4, 6]), iter([4, 6])], ids=type
)
def test_any_sequence_sweeps(values, tmp_path):
    rows = evaluate({"m": UampSbl(1)}, make_task("sparse", columns=8), tmp_path, sweep={"rows": values}, trials=1)
    assert {row.value for row in rows} == {"4", "6"}


def test_a_scenario_takes_arrays():
    given = Scenario(
        ris_shape=np.array([3, 2]), paths=np.array([2, 3]), active_shape=torch.zeros(2), hold_phases=np.True_
    )
    assert (given.ris_shape, given.paths, given.active_shape, given.hold_phases) == ((3, 2), (2, 3), (0, 0), True)


@pytest.mark.parametrize("form", ARRAYS)
@pytest.mark.parametrize("case", ["sbl_em", "uamp_sbl", "scma_mpa", "refined_short", "refined_fixed_site"])
def test_any_array_is_an_input(case, form):
    make, task = CASES[case]
    inputs = task.frames(range(2), dtype=torch.complex128).inputs

    def changed(x):
        return ARRAYS[form](np.asarray(x)) if isinstance(x, torch.Tensor | np.ndarray) else x

    given = [
        type(x)(**{n: changed(v) for n, v in vars(x).items()}) if dataclasses.is_dataclass(x) else changed(x)
        for x in inputs
    ]
    torch.testing.assert_close(headline(make(2)(*given)), headline(make(2)(*inputs)))


@pytest.mark.parametrize("form", [lambda x: x, scipy.sparse.csr_array, np.float16], ids=["integers", "sparse", "half"])
def test_a_matrix_of_whole_numbers(form):
    A = np.random.default_rng(0).integers(-1, 2, (6, 9))
    torch.testing.assert_close(SblEm(3)(form(A), A[:, 0] * 1.0).mean, SblEm(3)(A * 1.0, A[:, 0] * 1.0).mean)


def test_what_is_no_array_is_named():
    with pytest.raises(InputError, match="y must be an array"):
        ScmaMpa(Scenario().codebook)([[1], [1, 2]], None, 1)


@contextlib.contextmanager
def setting(change, value, before):
    change(value)
    try:
        yield
    finally:
        change(before)


AMBIENT = {
    "double by default": lambda: setting(torch.set_default_dtype, torch.float64, torch.float32),
    "coarse products": lambda: setting(torch.set_float32_matmul_precision, "medium", "highest"),
    "autocast": lambda: torch.autocast("cpu"),
    "inference mode": torch.inference_mode,
    "another device": lambda: torch.device("meta"),
}


@pytest.mark.parametrize("ambient", AMBIENT)
@pytest.mark.parametrize(
    "case",
    ["sbl_em", "uamp_sbl", "scma_mpa", "paper_links", "refined_short", "refined_real_site", "refined_disturbed_site"],
)
def test_no_ambient_setting_changes_a_result(case, ambient):
    make, task = CASES[case]

    def run():
        return outputs(make(2).unfold(hidden=2)(*task.frames(range(2)).inputs))

    with AMBIENT[ambient]():
        found = run()
    torch.testing.assert_close(found, run(), rtol=0, atol=0)


@pytest.mark.parametrize("ambient", [*AMBIENT.values(), torch.no_grad], ids=[*AMBIENT, "no gradients"])
def test_no_ambient_setting_changes_training(ambient, tmp_path):
    def run(folder):
        return load_model(train(UampSbl(2), CASES["uamp_sbl"][1], folder, steps=2, tuning_steps=0)).state_dict()

    with ambient():
        found = run(tmp_path / "a")
    torch.testing.assert_close(found, run(tmp_path / "b"))


@pytest.mark.parametrize("scale", [1e-6, 300])
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        *(("multi_user", name) for name in ("y", "ris_bs_channel", "ris_phases", "pilots", "codebook")),
        *(("fixed_site", name) for name in ("y", "site_ris_channel", "ris_phases", "pilots")),
    ],
)
def test_the_scale_of_one_input_changes_nothing(kind, name, scale):
    (seen,), receiver = (
        make_task(kind, slots=48, **SMALL).frames([0], dtype=torch.complex128).inputs,
        make_receiver("refined", kind),
    )
    plain, scaled = receiver(seen), receiver(dataclasses.replace(seen, **{name: scale * getattr(seen, name)}))
    for field in ("bits", "reliable", "positions" if kind == "multi_user" else "path_angles"):
        torch.testing.assert_close(getattr(scaled, field), getattr(plain, field), rtol=1e-5, atol=1e-5)


def test_a_capture_that_could_not_be_read_back_is_not_written(tmp_path):
    seen, _ = simulate_multi_user(Scenario(slots=2, **SMALL), 10)
    with pytest.raises(InputError, match="y holds NaN"):
        save_capture(tmp_path / "bad.npz", dataclasses.replace(seen, y=seen.y * torch.nan))
    assert not list(tmp_path.iterdir())
