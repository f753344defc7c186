"""Files as Octave, MATLAB, Sionna, torch and other countries' editors write them, and names in reports."""

import json
import shutil
import sys
import types
import warnings
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse
import torch
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from torch import nn

from tests.conftest import ROOT
from tests.matlab import save_v73
from tests.scenes import GROUND, mirror_scene
from unfolded import (
    InputError,
    ScmaMpa,
    evaluate,
    load_model,
    load_results,
    load_scenario,
    make_task,
    save_model,
    save_sionna_paths,
)
from unfolded.data.arrays import list_arrays, read_arrays
from unfolded.reports import figures, fonts, page
from unfolded.reports.rows import known_metrics, write_results
from unfolded.reports.tables import sweep_table
from unfolded.support.errors import Notice
from unfolded.tasks.metrics import BOUND

STORED = ROOT / "tests/stored/1/evaluation"
SPARSE = np.array([[0, 0, 5], [6j, 0, 0]])


@pytest.mark.parametrize("newline", [b"\n", b"\r\n"])
def test_what_octaves_handles_objects_and_strings_hold_is_no_variable(newline, tmp_path):
    """Octave 10.3 wrote the file. In it, most variables after y hold another y."""
    path = tmp_path / "saved.mat"
    path.write_bytes((ROOT / "tests/octave_workspace.txt").read_bytes().replace(b"\n", newline))
    expected = {"y": [[1, 2], [3, 4]], "D": 3 * np.eye(2), "DC": 1j * np.eye(2, 3), "P": np.eye(3)[:, [1, 2, 0]]}
    expected |= {"S": SPARSE, "SB": [[1, 0]], "Z": np.zeros((2, 2)), "li": [[2, 3]], "last": [[4]]}
    assert list(list_arrays(path)) == ["y", "f", "g", "c", "G", "GS", "note", "m", "m3", "o", "ff", *list(expected)[1:]]
    for name, array in read_arrays(path, expected).items():
        np.testing.assert_array_equal(array, expected[name], name, strict=False)


@pytest.mark.parametrize("matrix", [SPARSE, SPARSE.real, 0 * SPARSE.real], ids=["complex", "real", "zero"])
def test_a_sparse_matrix_of_version_73(matrix, tmp_path):
    save_v73(path := tmp_path / "saved.mat", {})
    columns = scipy.sparse.csc_array(matrix)
    with h5py.File(path, "r+") as file:
        group = file.create_group("A")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(2))
        group["jc"] = columns.indptr.astype(np.uint64)
        if columns.nnz:
            parts = np.rec.fromarrays([columns.data.real, columns.data.imag], names=["real", "imag"])
            group["ir"] = columns.indices.astype(np.uint64)
            group["data"] = parts if np.iscomplexobj(matrix) else columns.data
    np.testing.assert_array_equal(read_arrays(path, ["A"])["A"], matrix, strict=True)
    if columns.nnz:
        with h5py.File(path, "r+") as file:
            file["A/ir"][0] = 10**9
        with pytest.raises(InputError, match="Save it again"):
            read_arrays(path, ["A"])


def test_sionnas_blocked_line_of_sight_is_not_replaced_by_a_reflection(tmp_path):
    scene = mirror_scene([GROUND], users=6)
    scene["user_ris_gain"][1, 2, 0] = 0

    def of_receivers(name):
        return np.concatenate([scene[f"ris_bs_{name}"][:, None], scene[f"user_ris_{name}"]], 1).swapaxes(0, 1)

    leaving = of_receivers("dir_ris")
    arriving = np.broadcast_to(scene["ris_bs_dir_bs"], leaving.shape)
    paths = types.SimpleNamespace(
        synthetic_array=True,
        cir=lambda **_: (of_receivers("gain")[:, None, :, None, :, None], None),
        tau=of_receivers("delay"),
        theta_t=np.arccos(leaving[..., 2]),
        phi_t=np.arctan2(leaving[..., 1], leaving[..., 0]),
        theta_r=np.arccos(arriving[..., 2]),
        phi_r=np.arctan2(arriving[..., 1], arriving[..., 0]),
        sources=scene["ris_positions"].T,
        targets=np.vstack([scene["bs_position"], scene["user_positions"]]).T,
        _wavelength=np.array([0.0857]),
    )
    with pytest.warns(Notice, match="1 of the 12 links in user_ris_gain"):
        save_sionna_paths(tmp_path / "traced.npz", paths)
    scenario = load_scenario(traced=tmp_path / "traced.npz")
    assert scenario.wavelength == 0.0857
    for name in ("user_ris_gain", "user_ris_dir_ris", "user_ris_delay"):
        np.testing.assert_allclose(getattr(scenario.traced, name)[:, :, :2], scene[name], atol=1e-12, err_msg=name)


def test_the_line_of_sight_may_stand_anywhere_in_a_path_list(tmp_path):
    scene = mirror_scene([GROUND], users=6)
    turned = {name: np.flip(x, 2) for name, x in scene.items() if name.startswith("user_ris")}
    np.savez(tmp_path / "traced.npz", **scene | turned)
    traced = load_scenario(traced=tmp_path / "traced.npz").traced
    np.testing.assert_array_equal(traced.user_ris_gain, scene["user_ris_gain"])


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second, self.other = (nn.Linear(2, 2) for _ in range(3))
        self.second.weight = self.first.weight
        self.other.load_state_dict(self.first.state_dict())
        self.layers = nn.ModuleList([nn.BatchNorm1d(2)] * 2)


def test_tied_weights_come_back_tied(tmp_path):
    model = Tied()
    loaded = load_model(save_model(load_model(save_model(model, tmp_path / "a.pt")), tmp_path / "b.pt"))
    assert loaded.first.weight is loaded.second.weight and loaded.first.weight is not loaded.other.weight
    assert loaded.layers[0].running_mean is loaded.layers[1].running_mean
    assert len(list(loaded.parameters())) == len(list(model.parameters()))
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_a_checkpoint_constructs_only_what_is_offered(tmp_path, monkeypatch):
    made, library = [], types.ModuleType("some_library")
    library.__file__ = "lib/site-packages/some_library.py"
    monkeypatch.setitem(sys.modules, library.__name__, library)

    class Installed(nn.Module):
        __module__ = library.__name__

        def __init__(self):
            super().__init__()
            made.append(self)

    content = torch.load(save_model(nn.Identity(), tmp_path / "mine.pt"), weights_only=True)
    of_tied = {"type": "Tied"}
    for change in ({"model": of_tied}, {"baseline": {"type": "Installed"}}, {"task": {"kind": "scma", "x": of_tied}}):
        torch.save(content | change, tmp_path / "other.pt")
        with pytest.raises(InputError, match="asks to construct"):
            load_model(tmp_path / "other.pt")
    torch.save(content | {"model": {"type": "Installed", "_contents": {"home": ""}}}, tmp_path / "other.pt")
    with pytest.raises(InputError, match=r"classes=\[Installed\]"):
        load_model(tmp_path / "other.pt")
    assert not made and isinstance(load_model(tmp_path / "other.pt", classes=[Installed]), Installed)


@pytest.mark.parametrize(("name", "encoding"), [("实验室", "gbk"), ("Цех", "cp1251"), ("Café", "cp1252")])
def test_a_guessed_encoding_gets_a_note(name, encoding, tmp_path):
    (path := tmp_path / "site.yaml").write_text(f"slots: 8\nname: {name}", encoding)
    with pytest.warns(Notice, match="guessed to be Windows-1252. Line 2 .* save the file as UTF-8"):
        load_scenario(path)
    path.write_text(f"name: {name}", "utf-8")
    with warnings.catch_warnings(action="error"):
        assert load_scenario(path).name == name


def test_no_two_experiments_share_their_figures(tmp_path, monkeypatch):
    names, saved = ["SNR<0", "SNR>0", "snr=0", "SNR_0_2", "实" * 200], []
    (run,) = json.loads((STORED / "run.json").read_text())["runs"]
    shutil.copy(STORED / "results.csv", tmp_path)
    rows = [replace(row, experiment=name) for name in names for row in load_results(STORED)]
    write_results(tmp_path / "results.csv", rows)
    runs = [{key: run[key] for key in ("plots", "versions", "device")} for _ in names]
    page.write_record(tmp_path, [r | {"plan": run["plan"] | {"name": n}} for r, n in zip(runs, names, strict=True)])
    monkeypatch.setattr(figures, "sweep_figure", lambda *_: types.SimpleNamespace(get_figwidth=lambda: 1))
    monkeypatch.setattr(page, "save_figure", lambda _, folder, name: saved.append(folder / name) or b"")
    page.redraw(tmp_path)
    assert len({str(path).lower() for path in saved}) == len(saved) >= len(names)
    assert max(len(path.parent.name.encode()) for path in saved) < 255


def font_with(letters, path):
    builder, pen = FontBuilder(1000), TTGlyphPen(None)
    builder.setupGlyphOrder([".notdef", "letter"])
    builder.setupCharacterMap(dict.fromkeys(map(ord, letters), "letter"))
    builder.setupGlyf(dict.fromkeys([".notdef", "letter"], pen.glyph()))
    builder.setupHorizontalMetrics(dict.fromkeys([".notdef", "letter"], (1000, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Two Letters", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    return str(path)


@pytest.mark.parametrize("is_installed", [True, False])
def test_a_chinese_name_gets_a_font_or_one_note(is_installed, tmp_path, monkeypatch):
    installed = [font_with("方法", tmp_path / "font.ttf")] * is_installed
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: installed)
    monkeypatch.setattr(font_manager.fontManager, "ttflist", list(font_manager.fontManager.ttflist))
    monkeypatch.setattr(fonts, "_fallbacks", fonts._fallbacks.__wrapped__)
    figure = figures.StyledFigure(1, 1)
    text = figure.text(0, 0, "方法 1")
    with warnings.catch_warnings(record=True, action="always") as caught:
        figure.savefig(tmp_path / "figure.png")
    assert [each.category for each in caught] == [Notice] * (not is_installed)
    assert ("Two Letters" in text.get_fontfamily()) == is_installed


def test_a_method_is_never_taken_for_the_bound(tmp_path):
    task, label = make_task("sparse", rows=4, columns=6, density=0.9), f"{BOUND}, attained"
    rows = evaluate({label: lambda A, y: y @ A}, task, tmp_path / "a", trials=2, plots=["failed"])
    median = next(metric for metric in known_metrics("sparse") if not metric.is_bounded)
    rows = [replace(row, method=row.method.replace("oracle support", f"{BOUND}, slots=8")) for row in rows]
    assert [line[0] for line in sweep_table(rows, "", [median])] == ["method", label]
    with pytest.raises(InputError, match="another name"):
        evaluate({"oracle support": lambda A, y: y @ A}, task, Path(tmp_path, "b"), trials=2)


@pytest.mark.parametrize("is_unfolded", [False, True])
def test_mpa_takes_any_scale(is_unfolded):
    task = make_task("scma", blocks=4, snr_db=4)
    model, (y, h, noise_var) = ScmaMpa(task.codebook, 3), task.frames([0]).inputs
    model = model.unfold() if is_unfolded else model
    for scale in (1e-23, 1e-36, 1e23):
        scaled = model(y * scale, h * scale, float(noise_var) * scale**2)
        torch.testing.assert_close(scaled.llr, model(y, h, noise_var).llr, rtol=1e-3, atol=1e-3)
    for scale in (1e-23, 1e-42):
        faint, silent = model(y * scale, h, noise_var), model(0 * y, h, noise_var)
        torch.testing.assert_close(faint.llr, silent.llr, rtol=1e-3, atol=1e-3)
        assert (
            (faint.status == 1).all() and (faint.iterations == 3).all() and (model(y * scale, h, 0).status == 1).all()
        )
