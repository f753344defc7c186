import codecs
import itertools

import numpy as np
import pytest
import scipy.io
import torch

from tests.conftest import ROOT
from unfolded import InputError, load_codebook, load_scenario, make_receiver, simulate_multi_user

HUAWEI = load_codebook()
PEER_FILES = {
    "CS1.cb": (6, 4, 4),
    "GAM_M8.mat": (6, 8, 4),
    "GA_AWGN_MED1.06.mat": (6, 4, 4),
    "HUAWEI_M4F5x10.mat": (10, 4, 5),
    "Huawei_M4F4x6.mat": (6, 4, 4),
    "NearOPT_upLink.mat": (6, 4, 4),
    "StarQAM.mat": (6, 4, 4),
}


@pytest.mark.parametrize("name", PEER_FILES)
@pytest.mark.parametrize("preset", ["paper", "refined"])
@torch.no_grad()
def test_published_files_work_through_the_whole_receiver(name, preset, peer):
    scenario = load_scenario(
        codebook=ROOT.parent / "shared/peer-data/codebook_files" / name, ris_shape=(5, 5), slots=160
    )
    seen, truth = simulate_multi_user(scenario, 20)
    estimate = make_receiver(preset)(seen)
    assert scenario.codebook.shape == PEER_FILES[name] and (estimate.bits != truth.bits).double().mean() < 0.01
    assert (estimate.positions - truth.positions).norm(dim=-1).median() < 0.3


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))), ids=str)
@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_any_axis_order_and_scale_reads_alike(order, suffix, tmp_path):
    path, variables = tmp_path / f"book{suffix}", {"mine": 1e-3 * HUAWEI.transpose(order), "flat": np.ones((4, 24))}
    scipy.io.savemat(path, variables) if suffix == ".mat" else np.savez(path, **variables)
    np.testing.assert_allclose(load_codebook(path), HUAWEI)


def test_what_is_ambiguous_is_asked_for_by_name(tmp_path):
    dense = np.random.default_rng(0).standard_normal((4, 4, 4))
    np.savez(tmp_path / "books.npz", one=dense, other=HUAWEI)
    with pytest.raises(InputError, match="codebook_variable"):
        load_codebook(tmp_path / "books.npz")
    with pytest.raises(InputError, match="codebook_axes"):
        load_codebook(tmp_path / "books.npz", variable="one")
    read = load_scenario(codebook=tmp_path / "books.npz", codebook_variable="one", codebook_axes="SCK").codebook
    np.testing.assert_allclose(read / read[0, 0, 0], dense.T / dense[0, 0, 0])


def aff3ct_lines():
    rows = np.ascontiguousarray(HUAWEI.swapaxes(1, 2)).view(float).reshape(24, 8)
    return ["6 4 4", *(" ".join(map(repr, row.tolist())) for row in rows)]


@pytest.mark.parametrize(
    "encode",
    [
        lambda lines: "\n".join(lines).encode(),
        lambda lines: codecs.BOM_UTF8 + "\r\n\r\n".join(["", *lines, ""]).encode(),
        lambda lines: "\r\n".join(lines).replace(" ", "\t").encode("utf-16"),
    ],
    ids=["plain", "Windows", "UTF-16"],
)
def test_aff3ct_text(encode, tmp_path):
    (tmp_path / "book.cb").write_bytes(encode(aff3ct_lines()))
    np.testing.assert_allclose(load_codebook(tmp_path / "book.cb"), HUAWEI)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda lines: lines[:-1], "needs 24 rows"),
        (lambda lines: lines[1:], "three whole numbers"),
        (lambda lines: [line.replace(".", ",") for line in lines], "line 2"),
        (lambda lines: [*lines[:-1], "nan " * 8], "finite"),
        (lambda lines: ["1000000 1000000 4"], "needs"),
    ],
)
def test_bad_text_is_explained(damage, message, tmp_path):
    (tmp_path / "book.cb").write_text("\n".join(damage(aff3ct_lines())))
    with pytest.raises(InputError, match=message):
        load_codebook(tmp_path / "book.cb")
