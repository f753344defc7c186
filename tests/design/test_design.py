"""Designed phases and placement."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.helpers import SMALL, scores
from unfolded import (
    InputError,
    PhaseNetwork,
    Scenario,
    design_phases,
    load_model,
    load_scenario,
    make_receiver,
    make_task,
    multi_user_bound,
    place_ris,
    simulate_fixed_site,
    simulate_multi_user,
    train,
)
from unfolded.cli import evaluate
from unfolded.design.region import Region, log_bound, modes_of
from unfolded.system.geometry.layout import spread_points

DESIGNS = {"random": {}, "dft": {}, "beams": {}, "optimised": {"steps": 3}, "learned": {}}
DOUBLE = {"dtype": torch.complex128}


def channel(scenario, frames=2):
    return simulate_multi_user(scenario.replace(slots=1), 10, frames, **DOUBLE)[0].ris_bs_channel


@pytest.mark.parametrize("bits", [0, 2])
@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(slots=40, **SMALL),
        Scenario(slots=1, antennas=1, ris_shape=(5, 1), ris_positions=[(-30, 28, 21)]),
        Scenario(slots=5, ris_shape=[[4, 6], [5, 3]], wavefront="spherical"),
    ],
    ids=["plain", "one line", "unequal and near"],
)
@pytest.mark.parametrize("method", DESIGNS)
def test_phases_have_modulus_one_and_the_elements_resolution(method, scenario, bits):
    H = channel(scenario) * torch.tensor([1, 0]).view(2, 1, 1, 1)
    phases = design_phases(scenario.replace(phase_bits=bits), H, method, **DESIGNS[method])
    assert phases.shape == (2, scenario.surfaces, scenario.slots, scenario.elements) and phases.dtype == H.dtype
    torch.testing.assert_close(phases**4 if bits else phases.abs() + 0j, torch.ones_like(phases))


@pytest.mark.parametrize("method", ["beams", "optimised", "learned"])
def test_a_design_depends_on_its_own_h_alone_and_not_on_its_scale(method):
    scenario = Scenario(slots=8, **SMALL)
    H = channel(scenario)
    alone = design_phases(scenario, 1e-9j * H[1].numpy(), method, **DESIGNS[method])
    torch.testing.assert_close(alone, design_phases(scenario, H, method, **DESIGNS[method])[1], atol=1e-5, rtol=0)


@pytest.mark.parametrize("method", ["beams", "learned"])
def test_a_design_follows_the_device(method):
    assert design_phases(Scenario(slots=8, **SMALL), torch.ones(1, 2, 8, 16, device="meta"), method).is_meta


@pytest.mark.parametrize("slots", [2, 40])
def test_the_designs_objective_is_the_bound_of_a_lone_user(slots):
    """Where the RISs reach the BS at different antennas, and the pilots have constant power."""
    scenario = Scenario(slots=slots, ris_shape=(4, 4), antennas=4, codebook=[[[1], [-1]]], data_power=0)
    H = torch.randn(2, 4, 16, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    H[0, 2:], H[1, :2] = 0, 0
    phases = design_phases(scenario, H, "random")
    frames = simulate_multi_user(
        scenario,
        0,
        5,
        ris_phases=phases,
        ris_bs_channel=H,
        positions=spread_points(scenario.user_region, 5)[:, None],
        **DOUBLE,
    )
    ratio = (
        multi_user_bound(*frames).position_error[:, 0]
        / log_bound(Region.of(scenario, H), modes_of(H[None]), phases[None])[0, :5].exp()
    )
    torch.testing.assert_close(ratio, ratio[0].expand(5), rtol=0.02, atol=0)


@pytest.mark.parametrize(
    ("options", "least"),
    [
        ({}, 2.8),
        ({"slots": 200}, 2.8),
        ({"phase_bits": 2}, 2.5),
        ({"scenario": "etoile"}, 1.5),
        ({"scenario": "two_walls"}, 1.2),
    ],
    ids=str,
)
def test_learned_phases_lower_the_true_bound_more_than_beams(options, least):
    def bound(design):
        batch = make_task("multi_user", **{"scenario": "wide", "slots": 64} | options, phase_design=design).frames(
            range(8)
        )
        return multi_user_bound(*batch.inputs, batch.truth).position_error.log().mean().exp()

    assert bound("learned") < min(bound("random") / least, bound("beams"))


def test_a_long_block_repeats_its_learned_phases():
    H = simulate_multi_user(load_scenario("wide"), 10, 2)[0].ris_bs_channel
    long, short = (design_phases(load_scenario("wide", slots=slots), H, "learned") for slots in (300, 128))
    assert torch.equal(long, short[:, :, torch.arange(300) % 128])


@pytest.mark.parametrize(("slots", "frames", "most"), [(6, 20, 1.4), (64, 4, 1.2)])
def test_the_checkpoint_receives_its_own_phases_near_their_bound(slots, frames, most):
    found = scores(
        make_task("multi_user", scenario="wide", slots=slots, snr_db=15, phase_design="learned"),
        load_model("phase_design"),
        frames,
    )
    assert found["lost"].mean() < 0.01 and found["ber"].mean() < 0.01
    assert found["ratio"][found["lost"] == 0].square().mean().sqrt() < most


def test_a_design_sees_the_estimated_h_and_stage_1_none():
    task = make_task("multi_user", slots=8, phase_design="beams", channel="estimated", site_snr_db=-10, **SMALL)
    batch = task.frames([0], **DOUBLE)
    phases, designed = batch.inputs[0].ris_phases, lambda H: design_phases(task.scenario, H)
    torch.testing.assert_close(phases, designed(batch.inputs[0].ris_bs_channel))
    assert not torch.allclose(phases, designed(batch.truth.ris_bs_channel), atol=0.01)
    first, plain = (simulate_fixed_site(task.scenario.replace(phase_design=name), 0)[0] for name in ("beams", "random"))
    assert torch.equal(first.y, plain.y)


@pytest.mark.slow
def test_phases_and_receiver_are_trained_together(tmp_path):
    task = make_task("multi_user", slots=6, phase_design="learned", **SMALL)
    model = make_receiver(
        iterations=2, track=None, reflections=None, acquire={"use_region": True}, design=PhaseNetwork(3)
    )
    H, region = channel(task.scenario, 8), Region.of(task.scenario, channel(task.scenario))

    def bound(network):
        return log_bound(region, modes_of(H), design_phases(task.scenario, H, network=network)).mean()

    loaded = load_model(
        train(
            model,
            task,
            tmp_path,
            steps=8,
            batch_size=2,
            validation_frames=2,
            tuning_steps=1,
            network_learning_rate=0.01,
        )
    )
    assert bound(loaded) < bound(PhaseNetwork(3)) and loaded.refine.step_size.offset.any()
    torch.testing.assert_close(
        task.suited_to(loaded).frames(range(8), **DOUBLE).inputs[0].ris_phases,
        design_phases(task.scenario, H, network=loaded),
    )


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((np.ones((2, 8, 9)), "beams"), {}, "N=16"),
        ((np.ones((2, 8, 16)), "optimized"), {}, "'optimised'"),
        ((np.ones((2, 8, 16)), "dft"), {"steps": 3}, "steps"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(InputError, match=message):
        design_phases(Scenario(**SMALL), *arguments, **options)


WALLS = [[[-5, -10, 4], [-5, 30, 4]], [[0, 30, 4], [35, 30, 4]]]
FLOOR = Scenario(user_region=[[10, 30], [5, 25], [1, 1]])


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["mean", "worst"])
def test_placement_is_as_good_as_an_exhaustive_search(objective):
    """Along two rails, with the Fisher information of the angles written out here."""
    x, y = (np.linspace(low, high, 15) for low, high in FLOOR.user_region[:2])
    x, y = (z if objective == "worst" else (z[1:] + z[:-1]) / 2 for z in (x, y))
    users = np.array(list(itertools.product(x, y, [1])))

    def information(centre, axes):
        distance = np.linalg.norm(users - centre, axis=1)[:, None, None]
        ray = (users - centre)[:, None] / distance
        slopes = (axes - (axes * ray).sum(2, keepdims=True) * ray) / distance
        return slopes.swapaxes(1, 2) @ slopes / distance**2 / np.sum(np.square(centre))

    def cost(*places):
        bound = np.sqrt(np.trace(np.linalg.pinv(sum(places), 1e-13, True), axis1=1, axis2=2))
        return bound.mean() if objective == "mean" else bound.max()

    axes = [np.array([[0, 1, 0], [0, 0, 1]]), np.array([[1, 0, 0], [0, 0, 1]])]
    every = [information(centre, a) for wall, a in zip(WALLS, axes, strict=True) for centre in np.linspace(*wall, 21)]
    placed = place_ris(FLOOR, WALLS, objective, max_tilt_deg=0).scenario
    ours = cost(
        *(information(np.array(c), np.array(a)) for c, a in zip(placed.ris_positions, placed.ris_axes, strict=True))
    )
    assert ours == pytest.approx(min(itertools.starmap(cost, itertools.combinations(every, 2))), rel=0.03)


@pytest.mark.draws
def test_the_command_prints_a_scenario_whose_simulated_bound_is_lower_as_it_says(command):
    printed = command(evaluate, "walls=street", "scenario.ris_shape=[6,4]", "scenario.slots=64", "output_dir=out")
    Path("printed.yaml").write_text(printed)
    after = load_scenario("printed.yaml")
    before = Scenario(ris_shape=(6, 4), slots=64, path_loss="free_space")
    old, new = (
        multi_user_bound(*simulate_multi_user(s.replace(paths=1), 200, 40)).position_error.mean()
        for s in (before, after)
    )
    said = float(printed.partition("bound is ")[2].split()[0])
    assert said > 3 and math.isclose(old / new, said, rel_tol=0.15) and Path("out/placement.png").is_file()
    with pytest.raises(SystemExit, match="overwrite"):
        command(evaluate, "walls=street", "output_dir=out")


def test_walls_that_cannot_serve_are_refused():
    with pytest.raises(InputError, match="Add a wall"):
        place_ris(FLOOR, [[[20, 0, 0], [20, 30, 5]]])


@pytest.mark.parametrize("heights", [(5, 25), (0, 3)])
def test_the_worst_bound_is_not_hidden_between_the_points_that_placement_tries(heights):
    """Two RISs cannot tell the distance along their own line, so that must pass clear of the region."""
    plans = [([-5, 30], [35, 30]), ([40, -10], [40, 30]), ([-5, -10], [-5, 30])]
    walls = [[[*start, heights[0]], [*end, heights[1]]] for start, end in plans]
    first, second = np.array(place_ris(Scenario(), walls, "worst").scenario.ris_positions)
    line = first + np.linspace(-10, 10, 20001)[:, None] * (second - first)
    assert np.linalg.norm(line - line.clip(*np.transpose(Scenario().user_region)), axis=1).min() > 0.3


def test_without_trust_a_design_aims_along_the_line_of_sight():
    scenario = load_scenario("wide", slots=64)
    H, straight = (simulate_multi_user(scenario.replace(paths=n), 10, 4)[0].ris_bs_channel for n in (3, 1))

    def share(trust):
        phases = design_phases(scenario, H, "beams", trust=trust)
        return (phases.conj() * design_phases(scenario, straight, "beams")).mean(3).abs().min()

    assert share(1) < 0.5 and share(0) > 0.99


def test_learned_phases_keep_most_of_their_gain_where_users_have_reflections():
    def median_error(design):
        task = make_task("multi_user", scenario="wide", slots=64, phase_design=design, user_paths=3)
        return scores(task, make_receiver(acquire={"use_region": True}), 4)["error"].median()

    assert median_error("learned") < median_error("random") / 1.5


def test_learned_phases_still_locate_where_reflections_share_the_line_of_sights_beam():
    task = make_task("multi_user", scenario="etoile", slots=64, phase_design="learned")
    found = scores(task, make_receiver(acquire={"use_region": True}), 4)
    assert found["error"].median() < 0.08 and found["covered"].mean() > 0.9
