"""A wide band in files: what is read, and what is refused with its fix."""

import numpy as np
import pytest
import scipy.io
import torch

from tests.scenes import GROUND, mirror_scene
from unfolded import (
    InputError,
    Scenario,
    load_capture,
    load_scenario,
    save_capture,
    simulate_fixed_site,
    simulate_multi_user,
)
from unfolded.cli import evaluate
from unfolded.data.captures import capture_pieces
from unfolded.support.errors import Notice

SITE = Scenario(
    slots=14,
    subcarriers=16,
    subcarrier_spacing=2e6,
    ris_shape=(6, 6),
    antennas=7,
    paths=2,
    clock_error=1e-9,
    bs_anchor=True,
    direct_path_db=0,
)


@pytest.fixture
def arrays(tmp_path):
    save_capture(tmp_path / "saved.npz", *simulate_multi_user(SITE, 20, 3, dtype=torch.complex128))
    return dict(np.load(tmp_path / "saved.npz"))


def loaded(tmp_path, arrays, **changes):
    np.savez(tmp_path / "changed.npz", **{name: x for name, x in (arrays | changes).items() if x is not None})
    return load_capture(tmp_path / "changed.npz")


@pytest.mark.parametrize("simulate", [simulate_multi_user, simulate_fixed_site])
@pytest.mark.parametrize(("name", "frames"), [("a.npz", 3), ("a.mat", 1)])
def test_a_capture_comes_back_whole_and_in_pieces(simulate, name, frames, tmp_path):
    seen, truth = simulate(SITE, 20, frames, dtype=torch.complex128)
    save_capture(tmp_path / name, seen, truth)
    found = load_capture(tmp_path / name)
    for field, value in vars(seen).items():
        if value is not None and field in type(seen).__dataclass_fields__:
            np.testing.assert_allclose(getattr(found, field), value, err_msg=field)
    assert torch.equal(torch.cat([piece.y for piece, _ in capture_pieces(tmp_path / name, Scenario(), 2)]), found.y)


@pytest.mark.parametrize("index", [np.s_[:, :, 0], np.s_[0, :, 0], np.s_[0], np.s_[:1]], ids=str)
def test_h_may_lack_its_frames_or_its_subcarriers(index, arrays, tmp_path):
    channel = loaded(tmp_path, arrays, ris_bs_channel=(given := arrays["ris_bs_channel"][index])).ris_bs_channel
    assert channel.shape[:2] == (3, 2) and channel.ndim == 4 + (16 in given.shape)
    np.testing.assert_array_equal(channel[0].ravel(), given.ravel()[: channel[0].numel()])


def test_frequencies_may_be_relative_to_the_carrier_or_stand_without_it(arrays, tmp_path):
    for changes in ({"frequencies": arrays["frequencies"] - arrays["carrier"]}, {"carrier": None}):
        band = loaded(tmp_path, arrays, **changes).band
        np.testing.assert_allclose(
            [*band.frequencies, band.carrier], [*arrays["frequencies"], arrays["carrier"]], 1e-14
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: {"frequencies": a["frequencies"] / 1e9}, "frequencies seem to be in GHz"),
        (lambda a: {"frequencies": a["frequencies"] / 1e6}, "frequencies seem to be in MHz"),
        (lambda a: {"frequencies": a["frequencies"] / 1e9, "carrier": None}, "frequencies must be in Hz"),
        (lambda a: {"frequencies": a["frequencies"] / 1e9, "carrier": 28.0}, "carrier and frequencies must be in Hz"),
        (lambda a: {"frequencies": a["frequencies"] - a["carrier"], "carrier": None}, "baseband. Give `carrier`"),
        (lambda a: {"frequencies": np.arange(16) * 2e6, "carrier": None}, "baseband. Give `carrier`"),
        (lambda a: {"frequencies": np.arange(16) - 8}, "in Hz and all differ"),
        (lambda a: {"frequencies": a["frequencies"][:-1]}, "frequencies has 15 entries"),
        (lambda a: {"frequencies": None}, "For OFDM, give `frequencies`"),
        (lambda a: {"ris_bs_channel": np.moveaxis(a["ris_bs_channel"][0], 1, -1)}, "channel must .*S=16, M=7, N=36"),
        (lambda a: {"ris_bs_channel": np.moveaxis(a["ris_bs_channel"], 2, -1)}, "channel must .*S=16, M=7, N=36"),
        (lambda a: {"ris_bs_channel": a["ris_bs_channel"][:, :, 0].swapaxes(2, 3)}, "channel must .*R=2, M=7, N=36"),
        (lambda a: {"wavelength": 0.0857}, "wavelength is 0.0857 m, but the carrier's is 0.0107 m"),
        (lambda a: {"bs_position": None}, "need bs_position"),
        (lambda a: {"clock_error": 5}, r"clock_error \(in seconds\)"),
        (lambda a: {"bs_anchor": 2}, "bs_anchor must be true or false"),
        (lambda a: {"true_bits": a["true_bits"][..., :2]}, "true_bits must have 8 bits"),
        (
            lambda a: {name: np.delete(a[name], 15, a[name].shape.index(16)) for name in a if 16 in a[name].shape},
            "multiple of the codebook's 4 bands",
        ),
    ],
)
def test_a_slip_gets_its_fix(change, message, arrays, tmp_path):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, arrays, **change(arrays))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subcarriers": 30}, "multiple of the codebook's 4 bands, such as 32"),
        ({"subcarriers": 64, "subcarrier_spacing": 1.5}, r"subcarrier_spacing \(Hz\)"),
        ({"subcarriers": 64, "clock_error": 10}, r"clock_error \(seconds\)"),
    ],
)
def test_a_scenario_names_its_fix(options, message):
    with pytest.raises(InputError, match=message):
        Scenario(**options)


def test_a_path_list_supplies_its_delays_or_says_that_it_has_none(tmp_path):
    scene = mirror_scene([GROUND], users=6)

    def delays(**changes):
        np.savez(tmp_path / "scene.npz", **{name: x for name, x in (scene | changes).items() if x is not None})
        scenario = load_scenario(traced=tmp_path / "scene.npz", slots=2, subcarriers=4, clock_error=0)
        return simulate_multi_user(scenario, 10, dtype=torch.complex128)[1].user_paths.delays[0].sort(0).values

    np.testing.assert_allclose(delays(), np.sort(scene["user_ris_delay"].swapaxes(0, 1), 0))
    with pytest.warns(Notice, match="no user_ris_delay"):
        torch.testing.assert_close(delays(user_ris_delay=None)[..., 0], delays()[..., 0], atol=1e-18, rtol=1e-9)
    with pytest.raises(InputError, match="ris_bs_delay must be in seconds"):
        delays(ris_bs_delay=scene["ris_bs_delay"] * 1e9)


def test_the_command_receives_a_wide_capture(arrays, command, tmp_path):
    scipy.io.savemat(tmp_path / "capture.mat", arrays)
    command(evaluate, f"input={tmp_path / 'capture.mat'}", "receiver=refined", "output_dir=out")
    found = np.load("out/estimates.npz")
    assert np.array_equal(found["bits"], arrays["true_bits"]) and found["delays"].shape == (3, 6, 2)
    assert np.abs(found["positions"] - arrays["true_positions"]).max() < 0.1 and found["uses_bs"].all()
