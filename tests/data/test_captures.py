import io
import tracemalloc
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import torch

from unfolded import InputError, Scenario, load_capture, save_capture, simulate_fixed_site, simulate_multi_user
from unfolded.data.captures import capture_pieces, read_capture
from unfolded.support.tensors import changed

SCENARIO = Scenario(slots=5, ris_shape=(2, 3), antennas=4)


def arrays_of(simulate, tmp_path, frames=2, scenario=SCENARIO):
    seen, _ = simulate(scenario, 10, frames, noise_known=True, dtype=torch.complex128)
    save_capture(tmp_path / "clean.npz", seen)
    return seen, dict(np.load(tmp_path / "clean.npz"))


def loaded(arrays, tmp_path):
    np.savez(tmp_path / "changed.npz", **arrays)
    return load_capture(tmp_path / "changed.npz")


def assert_same(capture, seen):
    for name, expected in vars(seen).items():
        if expected is not None:
            np.testing.assert_allclose(getattr(capture, name), expected, rtol=1e-6, atol=1e-7, err_msg=name)
            assert np.shape(getattr(capture, name)) == np.shape(expected)


FORMS = {
    "clean": lambda x: x,
    "squeezed": np.squeeze,
    "padded": lambda x: x[None, ..., None],
    "single": lambda x: x.astype(np.complex64 if np.iscomplexobj(x) else np.float32),
    "column major": lambda x: np.array(x, order="F"),
    "big endian": lambda x: x.astype(x.dtype.newbyteorder(">")),
}


@pytest.mark.parametrize("simulate", [simulate_multi_user, simulate_fixed_site])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("frames", "changes"),
    [(2, {}), (1, {}), (4, {"slots": 1}), (1, {"antennas": 1, "ris_positions": [(-30, 28, 21)]})],
    ids=str,
)
def test_forms_of_one_capture_read_alike(simulate, form, frames, changes, tmp_path):
    seen, arrays = arrays_of(simulate, tmp_path, frames, SCENARIO.replace(**changes))
    extra = {"notes": np.array([{"a": 1}], dtype=object)}
    assert_same(loaded({name: FORMS[form](x) for name, x in arrays.items()} | extra, tmp_path), seen)


@pytest.mark.parametrize("scaled", [("codebook",), ("codebook", "pilots")])
def test_scaling_the_codebook_changes_nothing(scaled, tmp_path):
    seen, arrays = arrays_of(simulate_multi_user, tmp_path)
    assert_same(loaded(arrays | {name: 3 * arrays[name] for name in scaled}, tmp_path), seen)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("pilots", None),
        ("ris_bs_channel", None),
        ("pilots", lambda x: x[:, :5]),
        ("y", lambda x: x[:, :4]),
        ("y", lambda x: x * np.nan),
        ("y", lambda x: x[:0]),
        ("y", lambda x: x.astype(object)),
        ("ris_phases", np.angle),
        ("ris_phases", lambda x: x.swapaxes(2, 3)),
        ("ris_shape", lambda x: x + 0.5),
        ("ris_positions", lambda x: x * 0),
        ("ris_positions", lambda x: x * 1j),
        ("data_power", lambda x: x + 1),
        ("data_power", lambda x: np.array("half")),
        ("noise_var", lambda x: -x),
        ("codebook", lambda x: x[:, :3]),
        ("format_version", lambda x: x + 1),
    ],
)
def test_a_bad_array_is_named(name, damage, tmp_path):
    _, arrays = arrays_of(simulate_multi_user, tmp_path)
    original = arrays.pop(name)
    with pytest.raises(InputError, match=rf"\b{name}\b"):
        loaded(arrays | ({name: damage(original)} if damage else {}), tmp_path)


@pytest.mark.parametrize("keep", [0, 3, 100, -30])
def test_a_truncated_file_is_refused(keep, tmp_path):
    arrays_of(simulate_multi_user, tmp_path)
    (tmp_path / "cut.npz").write_bytes((tmp_path / "clean.npz").read_bytes()[:keep])
    with pytest.raises(InputError, match="truncated"):
        load_capture(tmp_path / "cut.npz")


def test_a_huge_array_is_refused_before_it_is_read(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)})
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("y.npy", header.getvalue())
    with pytest.raises(InputError, match=r"y .* limit"):
        load_capture(tmp_path / "huge.npz")


def test_saving_never_overwrites_silently(tmp_path):
    seen, _ = arrays_of(simulate_fixed_site, tmp_path)
    with pytest.raises(InputError, match="exists"):
        save_capture(tmp_path / "clean.npz", seen)


@pytest.mark.parametrize("form", ["npz", "compressed", "fortran", "mat", "one frame"])
def test_pieces_make_up_the_whole_capture(form, tmp_path):
    seen, truth = simulate_multi_user(
        Scenario(slots=3, ris_shape=(2, 2), antennas=1), 10, 1 if form == "one frame" else 5
    )
    path = tmp_path / f"capture.{'mat' if form == 'mat' else 'npz'}"
    save_capture(path, replace(seen, noise_var=torch.arange(len(seen.y)) + 1.0), truth)
    if form not in ("npz", "mat"):
        change = {"compressed": np.asarray, "fortran": np.asfortranarray, "one frame": np.squeeze}[form]
        np.savez_compressed(path, **{name: change(x) if x.ndim else x for name, x in np.load(path).items()})
    pieces, whole = list(capture_pieces(path, Scenario(), 2)), read_capture(path, Scenario())
    assert [len(capture.y) for capture, _ in pieces] == ([1] if form == "one frame" else [2, 2, 1])
    for part in (0, 1):
        for expected, *found in zip(changed(whole[part]), *(changed(piece[part]) for piece in pieces), strict=True):
            torch.testing.assert_close(torch.cat(found), expected)


def test_a_long_capture_is_never_held_whole(tmp_path):
    save_capture(tmp_path / "long.npz", simulate_multi_user(Scenario(slots=32), 10, 200)[0])
    tracemalloc.start()
    frames = sum(len(capture.y) for capture, _ in capture_pieces(tmp_path / "long.npz", Scenario(), 4))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert frames == 200 and peak < (tmp_path / "long.npz").stat().st_size / 4
