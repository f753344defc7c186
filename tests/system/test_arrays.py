"""Arrays of any place, orientation, spacing and size, against the physics of SPEC section 5 written out by hand."""

import math

import numpy as np
import pytest
import torch
from torch.autograd.functional import jacobian

from tests.helpers import receiver, scores
from tests.scenes import BS, FACADE, RIS, mirror_scene
from unfolded import (
    InputError,
    Scenario,
    load_capture,
    load_scenario,
    make_receiver,
    make_task,
    save_capture,
    simulate_fixed_site,
    simulate_multi_user,
)
from unfolded.receivers import WeightedLocate
from unfolded.solvers.component import Component
from unfolded.system.geometry.arrays import Array

pytestmark = pytest.mark.usefixtures("without_gradients")
DOUBLE = {"dtype": torch.complex128}
TILTED = [[[0.342, -0.9397, 0], [0, 0, -1]], [[0, -1, 0], [0.2588, 0, -0.9659]]]
ODD = {
    "ris_axes": TILTED,
    "ris_shape": [(3, 4), (5, 2)],
    "ris_spacing": [(0.3, 0.45), (0.7, 0.4)],
    "bs_shape": (2, 3),
    "bs_axes": [[0, 0.6, 0.8], [1, 0, 0]],
    "bs_spacing": (0.4, 0.6),
    "paths": [1, 2],
    "data_power": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6],
    "wavefront": "spherical",
    "wavelength": 2.0,
    "slots": 5,
}


def places(shape, axes, spacing):
    """Each element's offset from its array's centre, in wavelengths [N, 3]."""
    steps = np.array(list(np.ndindex(*shape))) - (np.array(shape) - 1) / 2
    return (steps * spacing) @ np.array(axes)


def unit(vector):
    return vector / np.linalg.norm(vector)


def test_frames_follow_the_elements_places():
    scenario = Scenario(**ODD | {"paths": 1}, frequency_offset=0.5, direct_path_db=5, direct_paths=1)
    seen, truth = simulate_multi_user(scenario, math.inf, **DOUBLE)
    antennas, time = places(scenario.bs_shape, scenario.bs_axes, scenario.bs_spacing), np.arange(5)[:, None] / 5

    def assert_proportional(found, expected):
        np.testing.assert_allclose(found / found.flat[0], expected / expected.flat[0], atol=1e-9)

    for k, user in enumerate(truth.positions[0].numpy()):
        direct = truth.direct_channel[0, k].numpy()
        assert_proportional(direct, np.exp(2j * np.pi * antennas @ unit(user)))
        rest = truth.cascade[0, k].numpy() - direct * np.exp(2j * np.pi * float(truth.direct_offset[0, k]) * time)
        assert np.mean(abs(direct) ** 2) / np.mean(abs(rest) ** 2) == pytest.approx(10**0.5)
        links = []
        for r, centre in enumerate(RIS):
            elements = places(scenario.ris_shape[r], scenario.ris_axes[r], scenario.ris_spacing[r])
            H, phases = (x[0, r, :, : len(elements)].numpy() for x in (seen.ris_bs_channel, seen.ris_phases))
            assert_proportional(H, np.exp(2j * np.pi * ((antennas @ unit(centre))[:, None] - elements @ unit(centre))))
            extra = np.linalg.norm((user - centre) / 2 - elements, axis=1) - np.linalg.norm(user - centre) / 2
            turn = np.exp(2j * np.pi * float(truth.frequency_offset[0, k, r]) * time)
            links.append((turn * (phases * np.exp(-2j * np.pi * extra)) @ H.T).ravel())
            np.testing.assert_allclose(truth.user_paths.angles[0, k, r, 0], scenario.ris_axes[r] @ unit(user - centre))
        gains = np.linalg.lstsq(np.transpose(links), rest.ravel())[0]
        np.testing.assert_allclose(np.abs(gains), 1)
        np.testing.assert_allclose(gains @ np.array(links), rest.ravel(), atol=1e-9)
        share = scenario.data_power[k]
        data = scenario.codebook[k, truth.bits[0, k] @ torch.tensor([2, 1])]
        np.testing.assert_allclose(
            truth.symbols[0, k], share**0.5 * data + (1 - share) ** 0.5 * seen.pilots[0, k].numpy()
        )


def test_each_ris_has_its_own_number_of_paths_at_unit_power():
    _, truth = simulate_fixed_site(Scenario(paths=[1, 4], slots=1), 0, 300)
    assert (truth.ris_bs_paths.gains != 0).sum(-1).unique(dim=0).tolist() == [[1, 4]]
    np.testing.assert_allclose(truth.ris_bs_channel.abs().square().mean((0, 2, 3)), 1, rtol=0.1)


@pytest.mark.parametrize("wavelength", [None, 0.3])
@pytest.mark.parametrize("shape", [(3, 4), [(3, 4), (5, 1)]], ids=str)
@torch.enable_grad()
def test_slopes_are_the_derivatives(shape, wavelength):
    ris = Array(RIS / 10, shape, Scenario(ris_axes=TILTED).ris_axes, (0.3, 0.8), wavelength)
    point = torch.tensor([1.0, 0.5, 0.2], dtype=torch.float64)
    torch.testing.assert_close(ris.sight_slopes(point), jacobian(ris.sight, point))
    slopes = jacobian(lambda x: torch.view_as_real(ris.response(x)), ris.sight(point)).sum(3).permute(0, 3, 1, 2)
    torch.testing.assert_close(torch.view_as_real(ris.sloped_response(ris.sight(point))[:, 1:]), slopes)


SITES = {
    "two walls": {"scenario": "two_walls"},
    "unequal in all": {"ris_axes": TILTED, "ris_shape": [(6, 6), (4, 8)], "paths": [2, 4], "bs_shape": (4, 4)},
    "a split for each user": {"data_power": [0.2, 0.3, 0.4, 0.5, 0.6, 0.7]},
    "grating lobes": {"scenario": "two_walls", "ris_spacing": [0.9, 1.2]},
    "a line and a plane": {"scenario": "two_walls", "ris_shape": [(6, 6), (24, 1)]},
    "three lines": {"scenario": "three_ris", "ris_shape": [(24, 1), (1, 24), (24, 1)]},
    "a room": {"scenario": "room", "ris_shape": (7, 7)},
}


@pytest.mark.parametrize("site", SITES)
@pytest.mark.parametrize("preset", ["paper", "refined"])
def test_both_receivers_follow_the_geometry(site, preset):
    task = make_task("multi_user", **{"ris_shape": (6, 6), "slots": 128} | SITES[site])
    found = scores(task, make_receiver(preset), 2 if preset == "paper" else 6)
    assert found["ber"].max() == 0 and found["reliable"].mean() > 0.8 and found["angle_error"].max() < 2e-3
    # The paper's formula does not weight the angles, so it stays some times above the bound.
    assert found["ratio"].median() < 5 if preset == "paper" else 0.6 < found["ratio"].square().mean().sqrt() < 1.35


@pytest.mark.parametrize("site", ["two walls", "unequal in all", "three lines"])
def test_stage_1_follows_the_geometry(site):
    task = make_task("fixed_site", snr_db=10, **{"ris_shape": (6, 6), "slots": 128} | SITES[site])
    batch = task.frames(range(12))
    error = task.score(batch, make_receiver("refined", "fixed_site")(*batch.inputs))["nmse"]
    assert (error / task.references(batch)["Cramér-Rao bound"]["nmse"]).median() < 1.3
    paper = make_receiver("paper", "fixed_site", acquire={"grid": (6, 5, 5)})
    assert scores(task.replace(sector=(-0.2, 0.1), paths=2), paper, 2)["nmse"].min() < 1e-3


def test_one_ris_locates_a_near_user_and_admits_that_it_cannot_a_far_one():
    one = {"ris_positions": [[0, 4, 2]], "ris_axes": [[0, 1, 0], [0, 0, 1]], "ris_shape": (10, 10), "slots": 64}
    near = make_task("multi_user", scenario="room", user_region=[[0.6, 3], [3, 5], [1, 2.5]], **one)
    found = scores(near, make_receiver(), 6)
    assert found["reliable"].all() and 0.6 < found["ratio"].square().mean().sqrt() < 1.35 and found["error"].max() < 0.1
    far = make_receiver()(*near.replace(user_region=[[3000, 4000], [0, 900], [0, 900]]).frames([0]).inputs)
    assert far.reliable.all() and (far.position_covariance[..., 0, 0] == 1e12).all()


def test_one_ris_with_grating_lobes_does_not_vouch_for_its_angles():
    seen, truth = simulate_multi_user(Scenario(ris_positions=RIS[:1], ris_spacing=1.5, ris_shape=(6, 6), slots=64), 10)
    estimate = make_receiver()(seen)
    assert (estimate.bits == truth.bits).all() and not estimate.reliable.any()
    assert (estimate.angle_covariance.diagonal(dim1=-2, dim2=-1).sum(-1) > 0.1).all()


@pytest.mark.parametrize("spacing", [0.2, 0.5, 0.8])
def test_no_impossible_angle_comes_out_of_noise(spacing):
    scenario = Scenario(ris_spacing=spacing, bs_spacing=spacing, ris_shape=(4, 4), bs_shape=(2, 2), slots=8)
    assert make_receiver(iterations=6)(simulate_multi_user(scenario, -60, 6)[0]).angles.norm(dim=-1).max() <= 1
    site = make_receiver("refined", "fixed_site", iterations=4, acquire={"false_alarm": 0.99})
    angles = site(simulate_fixed_site(scenario, -5, 6)[0]).path_angles
    assert angles.unflatten(-1, (2, 2)).norm(dim=-1).max() <= 1


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("simulate", [simulate_multi_user, simulate_fixed_site])
def test_a_capture_carries_its_arrays(simulate, suffix, tmp_path):
    seen, _ = simulate(Scenario(**ODD), 20, 2, **DOUBLE)
    save_capture(tmp_path / f"site.{suffix}", seen)
    loaded, kind = load_capture(tmp_path / f"site.{suffix}"), simulate.__name__.removeprefix("simulate_")
    model, name = receiver("refined", kind, iterations=2), "angles" if kind == "multi_user" else "path_angles"
    assert (loaded.ris_shape, loaded.bs_shape, loaded.wavelength) == (((3, 4), (5, 2)), (2, 3), 2.0)
    torch.testing.assert_close(getattr(model(loaded), name), getattr(model(seen), name))


def test_a_scenario_survives_a_description_and_names_only_what_it_sets():
    task = make_task("multi_user", **ODD, direct_path_db=3)
    assert torch.equal(make_task(**task.describe()).frames([0]).inputs[0].y, task.frames([0]).inputs[0].y)
    assert list(make_task("multi_user").describe()["scenario"])[-1] == "wavelength"


def test_paths_from_behind_do_not_count(tmp_path):
    scene = mirror_scene([(0, -40, 0.9), *FACADE[:1]], users=6)
    behind = {link: scene[f"{link}_dir_ris"][..., 0] < 0 for link in ("ris_bs", "user_ris")}
    assert all(mask.any() for mask in behind.values())
    np.savez(tmp_path / "all.npz", **scene)
    np.savez(
        tmp_path / "front.npz", **scene | {f"{link}_gain": scene[f"{link}_gain"] * ~behind[link] for link in behind}
    )
    whole, front = (
        simulate_multi_user(load_scenario(traced=tmp_path / name), 10)[0].y for name in ("all.npz", "front.npz")
    )
    assert torch.equal(whole, front)
    with pytest.raises(InputError, match="ris_axes"):
        load_scenario(traced=tmp_path / "front.npz", ris_axes=[[0, 1, 0], [0, 0, -1]])


def test_a_path_list_brings_its_arrays_and_direct_paths(tmp_path):
    scene = mirror_scene([], users=6)
    toward = scene["user_positions"] - BS
    direct = {
        "user_bs_gain": np.full((6, 1), 0.5j),
        "user_bs_dir_bs": (toward / np.linalg.norm(toward, axis=1)[:, None])[:, None],
    }
    np.savez(
        tmp_path / "scene.npz", **scene, **direct, ris_axes=TILTED, bs_shape=[2, 2], ris_spacing=0.4, wavelength=0.1
    )
    scenario = load_scenario(traced=tmp_path / "scene.npz", path_loss="free_space", ris_spacing=0.3)
    assert (scenario.antennas, scenario.ris_spacing, scenario.wavelength) == (4, 0.3, 0.1)
    _, truth = simulate_multi_user(scenario, 10, **DOUBLE)
    users = truth.positions[0].numpy()
    users = users / np.linalg.norm(users, axis=1)[:, None]
    expected = 0.5j * np.exp(2j * np.pi * users @ places((2, 2), scenario.bs_axes, 0.5).T)
    np.testing.assert_allclose(truth.direct_channel[0], expected)
    assert simulate_multi_user(scenario.replace(direct_path_db=-math.inf), 10)[1].direct_channel is None


def test_a_locate_stage_that_knows_only_the_papers_arrays_still_works_with_them():
    class Shifted(Component):
        def forward(self, angles, covariance, ris):
            positions, root = WeightedLocate()(angles, covariance, ris)
            return positions + 1, root

    seen, _ = simulate_multi_user(Scenario(slots=40, ris_shape=(4, 4)), 10)
    torch.testing.assert_close(make_receiver(locate=Shifted())(seen).positions, make_receiver()(seen).positions + 1)
    with pytest.raises(InputError, match="arrays"):
        make_receiver(locate=Shifted())(simulate_multi_user(load_scenario("two_walls", slots=4), 10)[0])


@pytest.mark.parametrize(
    "change",
    [
        {"ris_axes": [[0, 2, 0], [0, 0, 1]]},
        {"ris_axes": [[0, -1, 0], [0, -0.6, -0.8]]},
        {"ris_axes": [[0, 1, 0], [0, 0, -1]]},
        {"ris_axes": [TILTED[0]] * 3},
        {"ris_spacing": 0.005},
        {"ris_spacing": [0.5, 0.5, 0.5]},
        {"ris_shape": [1, 1]},
        {"ris_shape": [[4, 4]] * 3},
        {"bs_shape": [4, 4], "antennas": 8},
        {"bs_shape": [2.5, 4]},
        {"bs_axes": "up"},
        {"paths": [1, 2, 3]},
        {"data_power": [0.5, 0.5]},
        {"wavefront": "curved"},
        {"direct_path_db": "strong"},
        {"frequency_offset": -0.1},
        {"phase_design": "best"},
        {"clip_level": 0},
    ],
    ids=str,
)
def test_impossible_arrays_name_their_field(change):
    with pytest.raises(InputError, match=next(iter(change))):
        load_scenario("paper", **change)


@pytest.mark.parametrize(
    ("name", "value"),
    [("ris_axes", np.ones((2, 2, 3))), ("ris_spacing", 0.019), ("bs_shape", [3, 3]), ("wavelength", 3.5e9)],
)
def test_a_capture_with_impossible_arrays_names_them(name, value, tmp_path):
    save_capture(tmp_path / "good.npz", simulate_multi_user(Scenario(slots=2), 10)[0])
    np.savez(tmp_path / "bad.npz", **np.load(tmp_path / "good.npz"), **{name: value})
    with pytest.raises(InputError, match=name):
        load_capture(tmp_path / "bad.npz")
