"""Files and command lines as people give them."""

import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tests.conftest import ROOT
from tests.data.test_captures import arrays_of, assert_same, loaded
from tests.helpers import results
from tests.matlab import save_octave_text, save_v73
from unfolded import (
    InputError,
    Scenario,
    load_capture,
    load_codebook,
    load_results,
    load_scenario,
    simulate_fixed_site,
    simulate_multi_user,
)
from unfolded.cli import evaluate, train
from unfolded.data.captures import capture_pieces
from unfolded.support.errors import Notice

HUAWEI, HUAWEI_TEXT = load_codebook(), (ROOT / "datasets/codebooks/huawei_6x4.yaml").read_text()
PER_FRAME = ("y", "pilots", "ris_phases", "ris_bs_channel", "site_ris_channel")
CHEAP = ["experiment=scma_mpa", "task.blocks=2", "trials=1", "sweep=null"]
both_stages = pytest.mark.parametrize("simulate", [simulate_multi_user, simulate_fixed_site])


@pytest.fixture
def awkward():
    folder = ROOT.parent / "shared" / "awkward-files"
    if not folder.is_dir():
        pytest.skip("the files that MATLAB and others wrote (../shared/awkward-files) are not beside this checkout")
    return folder


def test_matlabs_own_files(awkward):
    assert load_capture(awkward / "capture_beside_strings.mat").ris_phases.shape == (1, 2, 4, 4)
    with pytest.raises(InputError, match=r"no array y.* holds .*\(string\)"):
        load_capture(awkward / "strings_v7.mat")
    assert load_codebook(awkward / "codebook_with_zeros.mat").shape == (6, 8, 4)


@both_stages
@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("y", np.real, "y is real"),
        ("y", lambda x: np.abs(x) + 0j, "y is real"),
        ("y", lambda x: np.stack([x.real, x.imag], -1), "y is real"),
        ("ris_phases", lambda x: x.real > 0, r"1 - 2 \* states"),
        ("ris_phases", lambda x: (x.real > 0) * 1.0, r"1 - 2 \* states"),
        ("ris_phases", lambda x: (x.real > 0) + 2 * (x.imag > 0), "numbered states"),
        ("ris_phases", lambda x: np.angle(x) + 0j, "not the phases themselves"),
        ("pilots", lambda x: (x.real > 0) + 2 * (x.imag > 0), "bits or numbers"),
    ],
)
def test_what_cannot_be_right_is_refused(simulate, name, damage, message, tmp_path):
    arrays = arrays_of(simulate, tmp_path)[1]
    with pytest.raises(InputError, match=message):
        loaded(arrays | {name: damage(arrays[name])}, tmp_path)


@both_stages
@pytest.mark.parametrize(
    ("change", "notice"),
    [
        (lambda arrays: {n: np.moveaxis(x, 0, -1) if n in PER_FRAME else x for n, x in arrays.items()}, "last axis"),
        (lambda arrays: {n.upper() if n == "y" else n: x for n, x in arrays.items()}, "Y in"),
    ],
)
def test_another_layout_is_read_and_said(simulate, change, notice, tmp_path):
    seen, arrays = arrays_of(simulate, tmp_path, 3)
    with pytest.warns(Notice, match=notice):
        assert_same(loaded(change(arrays), tmp_path), seen)
        assert [len(piece.y) for piece, _ in capture_pieces(tmp_path / "changed.npz", Scenario(), 2)] == [2, 1]


@pytest.mark.filterwarnings("ignore::unfolded.support.errors.Notice")
@pytest.mark.parametrize("order", [(2, 1, 0), (1, 2, 0), (0, 2, 1)], ids=str)
def test_a_captures_codebook_in_any_order(order, tmp_path):
    seen, arrays = arrays_of(simulate_multi_user, tmp_path)
    assert_same(loaded(arrays | {"codebook": arrays["codebook"].transpose(order)}, tmp_path), seen)


@pytest.mark.parametrize("frames", [2, 3])
@pytest.mark.parametrize("name", ["ris_bs_channel", "ris_phases", "pilots"])
def test_one_array_for_all_frames(name, frames, tmp_path):
    """With two frames, the first axis of one H is as long as a frame axis would be."""
    arrays = arrays_of(simulate_multi_user, tmp_path, frames)[1]
    whole = getattr(loaded(arrays | {name: arrays[name][0]}, tmp_path), name)
    pieces = [getattr(piece, name) for piece, _ in capture_pieces(tmp_path / "changed.npz", Scenario(), 1)]
    for found in (whole, np.concatenate(pieces)):
        np.testing.assert_allclose(found, arrays[name][[0] * frames])


@pytest.mark.parametrize("write", [scipy.io.savemat, save_v73, save_octave_text])
def test_a_struct_is_named_with_the_way_out(write, tmp_path):
    write(tmp_path / "lab.mat", {"data": {"y": np.ones((2, 2))}, "other": np.ones((3, 2))})
    with pytest.raises(InputError, match=r"data \(.*struct\), other \[3, 2\].*'-struct', 'data'"):
        load_capture(tmp_path / "lab.mat")


@both_stages
def test_octaves_text(simulate, tmp_path):
    seen, arrays = arrays_of(simulate, tmp_path)
    save_octave_text(tmp_path / "lab.mat", {"setup": {"y": np.ones(2)}, "note": "# of frames"} | arrays)
    assert_same(load_capture(tmp_path / "lab.mat"), seen)


def test_version_4(tmp_path):
    """It holds matrices only: here one frame and one RIS."""
    seen, arrays = arrays_of(
        simulate_fixed_site, tmp_path, 1, Scenario(slots=5, ris_shape=(2, 3), ris_positions=[(-30, 28, 21)])
    )
    scipy.io.savemat(tmp_path / "old.mat", {name: x.squeeze() + 0.0 for name, x in arrays.items()}, format="4")
    assert_same(load_capture(tmp_path / "old.mat"), seen)


def test_an_object_beside_the_arrays(tmp_path):
    seen, arrays = arrays_of(simulate_multi_user, tmp_path)
    scipy.io.savemat(tmp_path / "lab.mat", arrays, do_compression=True)
    texts = b"".join(struct.pack("<II8s", 1, len(text), text) for text in (b"when", b"MCOS", b"datetime"))
    body = struct.pack("<4I", 6, 8, 17, 0) + texts + struct.pack("<II", 14, 0)
    content = (tmp_path / "lab.mat").read_bytes()
    (tmp_path / "lab.mat").write_bytes(content[:128] + struct.pack("<II", 14, len(body)) + body + content[128:])
    assert_same(load_capture(tmp_path / "lab.mat"), seen)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0)], ids=str)
def test_a_codebook_whose_words_have_zeros(order, tmp_path):
    words = np.concatenate([HUAWEI, 2j * HUAWEI], 1)
    words[np.arange(6), 0, (HUAWEI[:, 0] != 0).argmax(1)] = 0
    np.savez(tmp_path / "book.npz", CB=words.transpose(order))
    np.testing.assert_array_equal(load_codebook(tmp_path / "book.npz") != 0, words != 0)


SAVED = {
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "cp1252": lambda text: text.encode("cp1252"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace("  ", "\t").replace("\n", "\t\n").encode(),
    "pasted": lambda text: text.replace(": ", ":\u00a0").replace("-0.", "\u22120.").encode(),
}


@pytest.mark.parametrize("saved", SAVED)
def test_every_yaml_reads_alike_however_it_was_saved(saved, command):
    Path("experiment").mkdir()
    texts = {
        "book.yaml": HUAWEI_TEXT.replace("j", "i"),
        "site.yaml": "name: Café\nsector: [-0.5, 1e-1]\nslots: 010\n",
        "experiment/mine.yaml": "experiment: Café\ntask:\n  kind: scma\nbaseline: {type: ScmaMpa}\ntrials: 3",
    }
    for name, text in texts.items():
        Path(name).write_bytes(SAVED[saved](f"# @package _global_\n# 5°\n{text}"))
    np.testing.assert_array_equal(load_codebook("book.yaml"), HUAWEI)
    site = load_scenario("site.yaml")
    assert (site.name, site.sector, site.slots) == ("Café", (-0.5, 0.1), 10)
    command(evaluate, "--config-dir", ".", "experiment=mine", "output_dir=out")
    assert {(row["experiment"], row["trials"]) for row in results("out")} == {("Café", "3")}


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (load_scenario, "slots: 4\n\nslots: 8", "line 3: 'slots' is repeated from line 1"),
        (load_scenario, "slots: 4\nantenas: 8", "line 2: .*'antennas'"),
        (load_scenario, "slots: [4\nantennas: 8", "line 2 is not readable"),
        (load_codebook, "bands: 1\nusers:\n  - 0: [1, -1]\n    0: [1j, -1j]", "line 4: '0' is repeated"),
        (load_codebook, "bands: 1\nusers:\n  - 0: [1, -l]", "line 3: '-l' is not a number"),
        (load_codebook, "bands: 1\nuser:\n  - 0: [1, -1]", "line 2: .*'users'"),
        (load_codebook, "bands: 1\nusers:\n  - 1: [1, -1]", "count from 0"),
    ],
)
def test_a_slip_in_a_file_is_named_with_its_line(read, text, message, tmp_path):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "mine.yaml")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("trails: 3\nseeed: 4", "line 2: .*'trials'.* line 3: .*'seed'"),
        ("trainer: {stpes: 3}", "line 2: .*'steps'"),
        ("task: {}", "line 2: 'task' is repeated"),
        ("methods:\n  a: {type: ScmaMpa, iteratons: 2}", "line 3: .*'iterations'"),
    ],
)
def test_a_slip_in_an_experiment_is_named_with_its_line(line, message, command):
    Path("experiment").mkdir()
    Path("experiment/mine.yaml").write_text(f"task: {{kind: scma}}\n{line}")
    with pytest.raises(SystemExit, match=message):
        command(evaluate, "--config-dir=.", "experiment=mine")


@pytest.mark.parametrize(
    ("separator", "point", "encoding"), [(";", ".", "utf-8-sig"), (";", ",", "cp1252"), ("\t", ",", "utf-16")]
)
def test_results_that_a_spreadsheet_saved_again(separator, point, encoding, tmp_path):
    original = ROOT / "tests/stored/1/evaluation/results.csv"
    text = original.read_text().replace(",", separator).replace(".", point).replace("\n", "\r\n")
    (tmp_path / "results.csv").write_bytes(text.encode(encoding))
    assert repr(load_results(tmp_path)) == repr(load_results(original))


@pytest.mark.parametrize("name", ["données", "CB (1)", "a=b", "a,b", "it's [new]", "back\\", "1e3", "{x}", "~/home"])
def test_any_path_works_as_typed(name, command, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    shutil.copy(ROOT / "tests/stored/1/capture.mat", Path(f"{name}.mat").expanduser())
    command(evaluate, f"input={name}.mat", "receiver=refined", "receiver.multi_user.iterations=1", f"output_dir={name}")
    assert (Path(name).expanduser() / "estimates.npz").is_file()


def test_a_sweep_takes_any_folder(command):
    command(evaluate, "-m", *CHEAP, "task.snr_db=4,8", "output_dir=é (1), 'b'")
    assert {row["value"] for row in results("é (1), 'b'")} == {"4", "8"}


@pytest.mark.parametrize(
    ("module", "slip", "meant"),
    [
        (evaluate, "--trials 5", "trials=5"),
        (evaluate, "--output-dir=out", "output_dir=out"),
        (evaluate, "--overwrite", "overwrite=true"),
        (evaluate, "snr=10", "task.snr_db=10"),
        (evaluate, "slots=8", "scenario.slots=8"),
        (evaluate, "task.slots=8", "scenario.slots=8"),
        (train, "steps=5", "trainer.steps=5"),
        (train, "--lr 0.1", "trainer.learning_rate=0.1"),
    ],
)
def test_a_slip_gets_the_right_spelling(module, slip, meant, command):
    with pytest.raises(SystemExit, match=f"Did you mean {meant}\\?"):
        command(module, "experiment=quick", *slip.split())


@pytest.mark.parametrize("module", [evaluate, train])
def test_help_is_a_page_that_explains(module, command, capsys):
    with pytest.raises(SystemExit):
        command(module, "--help")
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) < 75 and max(map(len, lines)) <= 100 and not any("null" in line[:33] for line in lines)


@pytest.mark.parametrize("user", range(1, 6))
def test_no_missing_dash_merges_two_users_in_silence(user, tmp_path):
    lines = (ROOT / "datasets/codebooks/huawei_6x4.yaml").read_text().splitlines()
    at = [number for number, line in enumerate(lines) if line.startswith("  - ")][user]
    lines[at] = lines[at].replace("  - ", "    ", 1)
    (path := tmp_path / "codebook.yaml").write_text("\n".join(lines))
    with pytest.raises(InputError, match=rf"line ({at + 1}|{at + 2}):.*dash") as refused:
        load_codebook(path)
    if "irregular" in str(refused.value):
        path.write_text("\n".join([*lines, "irregular: true"]))
        assert len(load_codebook(path)) == 5
