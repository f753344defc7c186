"""Reflections together with short blocks, designed phases, direct paths and offsets, and what the flag then says."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.helpers import outputs, scores
from tests.scenes import FACADE, FOUR_WALLS, NEAR_WALLS, mirror_scene
from unfolded import Scenario, Stage, make_receiver, make_task, save_capture, simulate_multi_user
from unfolded.cli import evaluate
from unfolded.receivers import Disturbances, GaussNewtonRefine, MultiUserState, Reason, SoftMpa, WeightedLocate
from unfolded.support.tensors import take
from unfolded.system.channels import transmit

pytestmark = pytest.mark.usefixtures("without_gradients")
RICIAN = {"user_paths": 3, "rician_k_db": 10, "snr_db": 15}
BLOCKS = [
    {"slots": 32},
    {"slots": 24, "rician_k_db": 18, "snr_db": 25},
    {"slots": 64, "phase_design": "beams"},
    {"slots": 64, "phase_design": "learned"},
    {"slots": 48, "direct_path_db": 10, "frequency_offset": 0.3},
    {"slots": 40, "scenario": "room", "ris_shape": (8, 8), "phase_bits": 1},
]


@pytest.mark.parametrize("block", BLOCKS, ids=str)
def test_reflections_cost_little_beside_other_effects(block):
    found = scores(make_task("multi_user", **RICIAN | block), make_receiver(), 4)
    # The bound takes the reflections as known. Without any, the median ratio is 0.7.
    assert found["ratio"].median() < 1.5 and found["error"].max() < 1 and found["ber"].max() < 1e-2
    assert found["reliable"].mean() > 0.9 and found["overconfident"].nansum() == 0


def test_offsets_that_reflections_keep_unsettled_do_not_hold_up_the_search_for_them():
    task = make_task("multi_user", scenario="wide", slots=32, direct_path_db=10, frequency_offset=0.3, **RICIAN)
    batch = task.frames([4, 16], split="validation")
    found = make_receiver()(*batch.inputs)
    assert (found.positions - batch.truth.positions).norm(dim=-1).max() < 0.2 and found.iterations.max() < 16


@pytest.mark.parametrize(
    ("site", "options"),
    [
        ({"scenario": "etoile", "slots": 32}, {}),
        ({"scenario": "etoile", "slots": 64, "phase_design": "learned"}, {}),
        ({"walls": FOUR_WALLS}, {}),
        ({"walls": FACADE}, {"max_paths": 4}),
    ],
    ids=["etoile", "learned phases", "four walls", "little room"],
)
def test_the_covariance_allows_for_paths_that_are_not_fitted(site, options, tmp_path):
    if "walls" in site:
        np.savez(tmp_path / "scene.npz", **mirror_scene(site["walls"]))
        site = {"traced": str(tmp_path / "scene.npz")}
    found = scores(make_task("multi_user", **site), make_receiver(reflections=options), 4)
    assert found["reliable"].mean() > 0.7 and found["overconfident"].nansum() == 0 and found["covered"].mean() > 0.9


@pytest.fixture(scope="module")
@torch.no_grad()
def among_near_walls(tmp_path_factory):
    np.savez(scene := tmp_path_factory.mktemp("walls") / "scene.npz", **mirror_scene(NEAR_WALLS))
    task = make_task("multi_user", traced=str(scene), slots=64, phase_design="learned")
    batch = task.frames(range(4))
    estimate = make_receiver()(*batch.inputs)
    return task.score(batch, estimate) | {"claimed": estimate.position_covariance.diagonal(0, 2, 3).sum(2).sqrt()}


def test_strong_reflections_in_the_line_of_sights_beam_widen_the_covariance(among_near_walls):
    is_reliable, error, claimed = (among_near_walls[name] for name in ("reliable", "error", "claimed"))
    assert is_reliable.double().mean() > 0.5 and (error / claimed)[is_reliable.bool()].median() < 1


@pytest.mark.xfail(reason="a known limit, whose figure is in docs/results/accuracy.md", strict=False)
def test_no_reliable_user_among_near_walls_is_outside_its_ellipsoid(among_near_walls):
    assert among_near_walls["overconfident"].nansum() == 0


@pytest.mark.parametrize(
    "options",
    [{"iterations": 3, "tolerance": 0}, {"iterations": 3}, {"refine": {"type": "GradientRefine"}}],
    ids=["fixed depth", "few rounds", "the paper's step"],
)
def test_any_receiver_with_the_stage_resolves_reflections(options):
    found = scores(make_task("multi_user", slots=96, ris_shape=(8, 8), **RICIAN), make_receiver(**options), 2)
    assert found["ratio"].median() < 1.5


@pytest.mark.parametrize("slots", [32, 80])
def test_frames_with_and_without_reflections_share_a_batch(slots):
    changes = [{"user_paths": 2}, {}, {"user_paths": 3, "phase_design": "steered"}, {"user_paths": 4}]
    apart = [
        simulate_multi_user(Scenario(slots=slots, ris_shape=(6, 6), **change), 15, [index], dtype=torch.complex128)[0]
        for index, change in enumerate(changes)
    ]
    arrays = ("y", "pilots", "ris_phases", "ris_bs_channel")
    receiver = make_receiver(reflections={"iterations": 5})
    together = receiver(replace(apart[0], **{name: torch.cat([getattr(o, name) for o in apart]) for name in arrays}))
    assert together.path_count[0].max() > 1 == together.path_count[1].max()
    for index, seen in enumerate(apart):
        alone, mine = outputs(receiver(seen)), outputs(take(replace(together, _state=None), [index]))
        for name in ("angles", "path_count", "iterations", "reason"):
            torch.testing.assert_close(mine[name], alone[name], rtol=0, atol=1e-5, msg=f"{name} of frame {index}")


@pytest.mark.parametrize(
    "block",
    [{"slots": 96, "antennas": 1}, {"slots": 128, "data_power": 0.95}, {"slots": 64, "phase_design": "learned"}],
    ids=str,
)
def test_symbols_that_are_slow_to_settle_are_not_taken_for_reflections(block):
    task = make_task("multi_user", snr_db=12, **block)
    batch = task.frames([11, 44, 54], split="validation")
    estimate = make_receiver()(*batch.inputs)
    assert estimate.path_count.max() == 1 and task.score(batch, estimate)["ratio"].max() < 4


def test_a_stage_of_ones_own_sees_the_exported_state_and_has_the_last_word():
    class Told(Stage):
        def forward(self, state, layer):
            assert isinstance(state, MultiUserState) and state.angles.shape == (1, 6, 2, 2)
            return state.with_paths(wanted, state.gains)

    seen, truth = simulate_multi_user(Scenario(slots=128), 10)
    wanted = truth.user_paths.angles[..., 0, :] + 2e-5
    torch.testing.assert_close(make_receiver(refine=[GaussNewtonRefine(), Told()])(seen).angles, wanted)


@pytest.mark.parametrize("depth", [{}, {"iterations": 3, "tolerance": 0}], ids=str)
def test_stages_of_ones_own_have_the_last_word_beside_reflections(depth):
    class Clamp(Stage):
        def forward(self, state, layer):
            return state.with_beliefs(state.log_posterior.clamp_min(-5))

    class Round(Stage):
        def forward(self, state, layer):
            return state.with_paths(state.angles.round(decimals=3), state.gains)

    seen, _ = simulate_multi_user(Scenario(slots=48, ris_shape=(6, 6), user_paths=3), 15)
    found = make_receiver(detect=[SoftMpa(), Clamp()], refine=[GaussNewtonRefine(), Round()], **depth)(seen)
    assert found.path_count.max() > 1 and 4 < found.llr.abs().max() < 5
    torch.testing.assert_close(found.angles, found.angles.round(decimals=3), rtol=0, atol=1e-6)


def test_two_stages_of_one_class_keep_their_scratch_apart():
    class Count(Stage):
        def __init__(self, first):
            super().__init__()
            self.first = first

        def start(self, state):
            return state.keeping(self, torch.full_like(state.noise_var, self.first))

        def forward(self, state, layer):
            assert (state.kept_by(self) == self.first + layer).all()
            return state.keeping(self, state.kept_by(self) + 1)

    # A strong direct path and a DC offset each make `Disturbances` start the state anew.
    seen, truth = simulate_multi_user(Scenario(slots=48, ris_shape=(6, 6), direct_path_db=10), 20)
    receiver = make_receiver(track=[Count(0), Disturbances(), Count(100)])
    found = receiver(seen.replace(y=seen.y + 3 * seen.y.abs().mean()))
    assert found.iterations > 1 and (found.positions - truth.positions).norm(dim=-1).max() < 1


def test_the_cell_scorer_finds_users_in_the_shortest_blocks_and_leaves_longer_ones_alone():
    task, cells = make_task("multi_user", scenario="wide", slots=4, snr_db=15), make_receiver(acquire={"cell_slots": 4})
    assert scores(task, cells, 8)["lost"].mean() < scores(task, make_receiver(), 8)["lost"].mean() / 2
    (seen,) = task.replace(slots=12).frames([0]).inputs
    assert torch.equal(cells(seen).positions, make_receiver()(seen).positions)


def faulty(case):
    spot = {"in line with the RISs": {"user_region": [(10, 10), (36, 36), (17, 17)]}}.get(case, {})
    seen, truth = simulate_multi_user(Scenario(slots=64, ris_shape=(8, 8), **spot), 20)
    if case == "a silent user":
        return replace(seen, y=seen.y - transmit(truth.symbols[:, :1], truth.cascade[:, :1])), truth
    if case == "one link is blocked":
        first_alone = seen.ris_bs_channel * torch.tensor([1, 0])[:, None, None]
        through = simulate_multi_user(Scenario(slots=64, ris_shape=(8, 8)), 20, ris_bs_channel=first_alone)[1].cascade
        return replace(seen, y=seen.y - transmit(truth.symbols[:, :1], through[:, :1])), truth
    if case == "an RIS is misplaced":
        return replace(seen, ris_positions=seen.ris_positions + np.array([[0, 0, 0], [0, 0, 2.0]])), truth
    if case == "clipping":
        return replace(seen, y=torch.complex(seen.y.real.clamp(-20, 20), seen.y.imag)), truth
    return replace(seen, y=seen.y * torch.nan) if case == "NaN" else seen, truth


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        ("clean", Reason.NONE),
        ("NaN", Reason.NOT_FINITE),
        ("a silent user", Reason.SILENT),
        ("one link is blocked", Reason.WEAK_SIGNAL),
        ("clipping", Reason.UNEXPLAINED),
        ("an RIS is misplaced", Reason.RAYS_MISS),
        ("in line with the RISs", Reason.POOR_GEOMETRY),
    ],
)
def test_the_reason_names_the_fault(case, reason):
    estimate = make_receiver()(faulty(case)[0])
    assert estimate.reason[0, 0] == reason and torch.equal(estimate.reliable, estimate.reason == Reason.NONE)


def test_a_grating_lobe_is_ambiguous():
    seen, _ = simulate_multi_user(Scenario(slots=64, ris_spacing=1.5, ris_positions=[(-30, 28, 21)]), 20)
    assert (make_receiver()(seen).reason == Reason.AMBIGUOUS).all()


@pytest.mark.parametrize("error", [1e-3, 3e-2])
def test_rays_that_do_not_meet_widen_the_covariance(error):
    ris, user = torch.tensor([[-30.0, 28, 21], [-20, 30, 20]]).double(), torch.tensor([18.0, 9, 4]).double()
    exact = ((ris - user) / (ris - user).norm(dim=-1, keepdim=True))[:, 1:]
    angles = exact + error * torch.randn(500, 2, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    positions, root = WeightedLocate()(angles, 1e-10 * torch.eye(4, dtype=torch.float64).expand(500, -1, -1), ris)
    assert ((positions - user).norm(dim=-1) < 3 * root.square().sum((1, 2)).sqrt()).double().mean() > 0.9


def test_the_terminal_and_the_report_count_the_reasons(command, tmp_path):
    seen, truth = faulty("one link is blocked")
    save_capture("scored.npz", seen, truth)
    save_capture("alone.npz", seen)
    for name in ("scored", "alone"):
        printed = " ".join(command(evaluate, f"input={name}.npz", "receiver=refined", f"output_dir={name}").split())
        assert printed.count("1 because the signal is too weak") == 1
        assert np.load(f"{name}/estimates.npz")["reason"].tolist() == [[Reason.WEAK_SIGNAL, 0, 0, 0, 0, 0]]
    assert "1 user is not marked reliable in 1 frame" in (tmp_path / "scored/report.html").read_text()
