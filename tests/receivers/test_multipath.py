"""Ray-traced and statistical reflections, and the receiver that resolves them."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import torch

from tests.helpers import outputs, scores
from tests.scenes import BS, FACADE, GROUND, RIS, mirror_scene
from unfolded import InputError, load_scenario, make_receiver, make_task, save_sionna_paths, simulate_multi_user
from unfolded.system.channels import user_ris_channel

DOUBLE = {"dtype": torch.complex128}


def saved(scene, tmp_path):
    np.savez(tmp_path / "scene.npz", **scene)
    return str(tmp_path / "scene.npz")


def test_a_path_list_gives_the_field_of_its_plane_waves(tmp_path):
    scene = mirror_scene(FACADE, users=6)
    _, truth = simulate_multi_user(load_scenario(traced=saved(scene, tmp_path), path_loss="free_space"), 0, **DOUBLE)
    # In half wavelengths, from the centre. Indices run toward -y and -z.
    elements = np.array([[0, 5.5 - y, 5.5 - z] for y in range(12) for z in range(12)])
    antennas = np.array([[0, 7.5 - y, 0] for y in range(16)])

    def factors(offsets, directions):
        return np.exp(1j * np.pi * directions @ offsets.T)

    at_bs, at_ris = factors(antennas, scene["ris_bs_dir_bs"]), factors(elements, scene["ris_bs_dir_ris"])
    np.testing.assert_allclose(
        truth.ris_bs_channel[0], np.einsum("rl,rlm,rln->rmn", scene["ris_bs_gain"], at_bs, at_ris)
    )
    fields = np.einsum("rup,rupn->urn", scene["user_ris_gain"], factors(elements, scene["user_ris_dir_ris"]))
    chosen = torch.cdist(truth.positions[0], torch.tensor(scene["user_positions"])).argmin(1)
    np.testing.assert_allclose(user_ris_channel(truth.user_paths, truth.ris)[0], fields[chosen])


def test_the_shipped_scene_has_the_default_received_snr_and_survives_a_description():
    traced = make_task("multi_user", scenario="etoile", slots=32)
    again = make_task(**traced.describe())
    assert torch.equal(traced.frames([0]).inputs[0].y, again.frames([0]).inputs[0].y)
    powers = [
        task.frames(range(60)).truth.received_power.mean() for task in (traced, make_task("multi_user", slots=32))
    ]
    assert abs(10 * (powers[0] / powers[1]).log10()) < 0.7


def test_a_path_list_in_a_mat_file_and_its_faults(tmp_path):
    scene = mirror_scene([GROUND], users=6)
    scipy.io.savemat(tmp_path / "scene.mat", scene)
    both = [
        load_scenario(traced=path).traced.user_ris_gain for path in (tmp_path / "scene.mat", saved(scene, tmp_path))
    ]
    np.testing.assert_array_equal(*both)
    for name, value in {"ris_bs_dir_bs": 2 * scene["ris_bs_dir_bs"], "user_ris_gain": np.ones((2, 5, 2))}.items():
        with pytest.raises(InputError, match=name):
            load_scenario(traced=saved(scene | {name: value}, tmp_path))


def test_rician_links_have_their_k_factor_and_unit_power():
    _, truth = simulate_multi_user(load_scenario(user_paths=4, rician_k_db=3, slots=1), 0, 200)
    power = truth.user_paths.gains.abs().square().mean((0, 1, 2))
    assert float(power[0] / power[1:].sum()) == pytest.approx(10**0.3, rel=0.05)
    assert float(power.sum()) == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize(("scene", "most"), [("etoile", 0.08), ("facade", 0.1), ("statistical", 0.06)])
@torch.no_grad()
def test_reflections_are_resolved(scene, most, tmp_path):
    options = {
        "etoile": {"scenario": "etoile"},
        "facade": {"traced": saved(mirror_scene(FACADE), tmp_path)},
        "statistical": {"user_paths": 4, "rician_k_db": 3},
    }
    task = make_task("multi_user", **options[scene])
    one_path, resolved = (scores(task, make_receiver(**changes), 2) for changes in ({"reflections": None}, {}))
    assert resolved["error"].median() < min(most, one_path["error"].median() / 2) and resolved["ber"].max() < 1e-2


@torch.no_grad()
def test_single_paths_are_left_exactly_as_they_were():
    seen, _ = simulate_multi_user(load_scenario("wide"), 10, 6)
    with_search, without = make_receiver()(seen), make_receiver(reflections=None)(seen)
    torch.testing.assert_close(outputs(with_search), outputs(without), rtol=0, atol=0)


@torch.no_grad()
def test_agreement_finds_a_line_of_sight_that_a_reflection_outshines(tmp_path):
    scene = mirror_scene([(1, 45, 0.5)], users=6)
    scene["user_ris_gain"][0, :, 1] *= 1.15 * np.abs(scene["user_ris_gain"][0, :, 0] / scene["user_ris_gain"][0, :, 1])
    found = scores(make_task("multi_user", traced=saved(scene, tmp_path)), make_receiver(), 1)
    assert found["error"].max() < 0.3


def test_sionna_paths_are_sorted_turned_and_padded(tmp_path):
    """With a stand-in for `Paths`: [receiver, transmitter, path], in no order, with one entry that is no path."""
    scene = mirror_scene([GROUND], users=6)
    gains = np.concatenate([scene["ris_bs_gain"][:, None], scene["user_ris_gain"]], 1)
    delays = np.concatenate([scene["ris_bs_delay"][:, None], scene["user_ris_delay"]], 1)
    leaving = np.concatenate([scene["ris_bs_dir_ris"][:, None], scene["user_ris_dir_ris"]], 1)
    arriving = np.broadcast_to(scene["ris_bs_dir_bs"][:, None], leaving.shape)

    def shuffled(x):
        return np.stack([x[..., 1], 0 * x[..., 0], x[..., 0]], -1).swapaxes(0, 1)

    paths = SimpleNamespace(
        synthetic_array=True,
        cir=lambda **_: (shuffled(gains)[:, None, :, None, :, None], None),
        tau=shuffled(delays),
        theta_t=shuffled(np.arccos(leaving[..., 2])),
        phi_t=shuffled(np.arctan2(leaving[..., 1], leaving[..., 0])),
        theta_r=shuffled(np.arccos(arriving[..., 2])),
        phi_r=shuffled(np.arctan2(arriving[..., 1], arriving[..., 0])),
        sources=RIS.T,
        targets=np.vstack([BS, scene["user_positions"]]).T,
    )
    # The first RIS stands in for a BS that transmits to the users.
    per_path = {name: x[1:, :1] for name, x in vars(paths).items() if getattr(x, "ndim", 0) == 3}
    direct = SimpleNamespace(synthetic_array=True, cir=lambda **_: (paths.cir()[0][1:, :, :1], None), **per_path)
    save_sionna_paths(tmp_path / "traced.npz", paths, direct=direct)
    scene |= {"user_bs_gain": scene["user_ris_gain"][0], "user_bs_dir_bs": scene["user_ris_dir_ris"][0]}
    scene["user_bs_delay"] = scene["user_ris_delay"][0]
    for name, expected in scene.items():
        np.testing.assert_allclose(np.load(tmp_path / "traced.npz")[name], expected, atol=1e-15, err_msg=name)


def test_sionna_itself_agrees_with_the_method_of_images(tmp_path):
    rt = pytest.importorskip("sionna.rt", reason="needs the sionna extra")
    expected = mirror_scene([GROUND], users=6)
    corners = "".join(f"v {x} {y} {GROUND[1]}\n" for x, y in [(-99, -99), (99, -99), (99, 99), (-99, 99)])
    (tmp_path / "ground.obj").write_text(f"{corners}f 1 2 3\nf 1 3 4\n")
    scene = rt.load_scene()
    scene.frequency = 299_792_458 / 0.0107
    concrete = rt.ITURadioMaterial("concrete", "concrete", thickness=0.3)
    scene.edit(add=rt.SceneObject(fname=str(tmp_path / "ground.obj"), name="ground", radio_material=concrete))
    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    for number, position in enumerate(RIS.tolist()):
        scene.add(rt.Transmitter(f"ris{number}", position))
    for number, position in enumerate([BS.tolist(), *expected["user_positions"].tolist()]):
        scene.add(rt.Receiver(f"receiver{number}", position))
    save_sionna_paths(
        tmp_path / "traced.npz", rt.PathSolver()(scene, max_depth=1, samples_per_src=10**4, refraction=False)
    )

    traced = np.load(tmp_path / "traced.npz")
    for name in (name for name in expected if "gain" not in name):
        np.testing.assert_allclose(traced[name], expected[name], atol=1e-11 if "delay" in name else 1e-3, err_msg=name)
    direct = expected["user_ris_gain"][..., 0] * 0.0107 / (4 * np.pi)
    np.testing.assert_allclose(traced["user_ris_gain"][..., 0], direct, rtol=0.03)
    assert load_scenario(traced=tmp_path / "traced.npz").traced.user_ris_gain.shape == (2, 6, 2)
