import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests import dense
from tests.helpers import SMALL, outputs, receiver, scores
from unfolded import (
    InputError,
    Scenario,
    Status,
    fixed_site_bound,
    load_scenario,
    make_receiver,
    make_task,
    multi_user_bound,
    simulate_fixed_site,
    simulate_multi_user,
)
from unfolded.receivers import ClosedFormLocate, WeightedLocate
from unfolded.receivers.fixed_site.refine import duplicate_atoms
from unfolded.receivers.fixed_site.sensing import KroneckerSensing
from unfolded.receivers.multi_user.paper.locate import closed_form_position
from unfolded.receivers.multi_user.paper.sensing import ElementSensing, GridSensing, LinkSensing
from unfolded.receivers.multi_user.problem import pose
from unfolded.solvers.sparse.operators import Operator
from unfolded.support.tensors import take
from unfolded.system.channels import transmit
from unfolded.system.fitting.path_fit import PathFit
from unfolded.system.geometry.arrays import Array
from unfolded.tasks.estimates import nmse

pytestmark = pytest.mark.usefixtures("without_gradients")
PRESETS = pytest.mark.parametrize("preset", ["paper", "refined"])
MEDIUM = Scenario(ris_shape=(5, 5), slots=96)
RISS = [(-30, 28, 21), (-20, 30, 20), (-25, 5, 30), (-15, 0, 2)]


@pytest.mark.slow
def test_paper_multi_user_at_the_papers_size():
    found = scores(make_task("multi_user", snr_db=10), make_receiver("paper"), 3)
    assert found["error"].median() < 0.06 and found["ber"].mean() < 1e-3 and found["reliable"].all()


def test_paper_fixed_site_at_the_papers_size():
    found = scores(make_task("fixed_site", snr_db=20), make_receiver("paper", "fixed_site"), 3)
    assert found["nmse"].median() < 10**-2.5 and found["ber"].mean() == 0


def test_algorithm_1_converges_to_the_bound_before_its_cap():
    seen, truth = simulate_fixed_site(Scenario(), 20, [8, 10], split="validation")
    estimate = make_receiver("paper", "fixed_site")(seen)
    error = nmse(estimate.ris_bs_channel, truth.ris_bs_channel)
    assert (estimate.status == Status.CONVERGED).all() and (
        error < 3 * fixed_site_bound(seen, truth).channel_nmse
    ).all()


@pytest.mark.parametrize("snr_db", [-10, 30])
def test_refined_multi_user_is_at_the_bound_in_single_precision(snr_db):
    found = scores(make_task("multi_user", snr_db=snr_db), make_receiver("refined"), 30)
    # 180 users leave a standard error of 5% on the first figure and 1.6% on the second.
    assert 0.85 < found["ratio"].square().mean().sqrt() < 1.15 and found["covered"].mean() > 0.9
    assert found["reliable"].mean() > 0.98


def test_refined_keeps_its_users_in_twelve_slots():
    found = scores(make_task("multi_user", snr_db=15, slots=12, scenario="wide"), make_receiver("refined"), 20)
    assert found["lost"].mean() <= 0.01 and found["error"].median() < 0.06


def test_four_slots_keep_most_users_and_mark_no_lost_one_reliable():
    found = scores(make_task("multi_user", snr_db=15, slots=4, scenario="wide"), make_receiver("refined"), 20)
    assert found["lost"].mean() < 0.2 and found["reliable_if_good"].nanmean() > 0.7
    assert found["lost_if_reliable"].nansum() == 0 and found["overconfident"].nansum() <= 1


@pytest.mark.parametrize(
    ("snr_db", "data_power", "paths"), [(-10, 0.5, 3), (30, 0.5, 3), (20, 0.9, 3), (20, 0.5, 1), (20, 0, 5)]
)
def test_refined_fixed_site_is_at_the_bound_and_counts_the_paths(snr_db, data_power, paths):
    seen, truth = simulate_fixed_site(
        load_scenario("wide", data_power=data_power, paths=paths), snr_db, 60 if paths == 1 else 20
    )
    estimate = make_receiver("refined", "fixed_site")(seen)
    error = (estimate.ris_bs_channel - truth.ris_bs_channel).abs().square().sum((1, 2, 3))
    bound = fixed_site_bound(seen, truth).channel_nmse * truth.ris_bs_channel.abs().square().sum((1, 2, 3))
    assert 10 * math.log10((error / bound).mean()) < 1.5 and estimate.reliable.all()
    assert ((estimate.path_gains != 0).sum(-1) == paths).double().mean() > 0.9


@pytest.mark.parametrize("frame", [71, 74])
def test_side_lobes_and_neighbours_do_not_trap_the_path_search(frame):
    seen, truth = simulate_fixed_site(Scenario(), 30, [frame], split="validation")
    estimate = make_receiver("refined", "fixed_site")(seen)
    assert (estimate.ris_bs_channel - truth.ris_bs_channel).norm() < 1e-3 * truth.ris_bs_channel.norm()


@pytest.mark.parametrize("frame", [56, 80, 126])
def test_links_that_leak_into_each_other_do_not_derail_the_cheap_start(frame):
    seen, truth = simulate_multi_user(Scenario(), 10, [frame], split="validation")
    estimate = make_receiver("paper", acquire={"factorisation": "links"})(seen)
    assert (estimate.positions - truth.positions).norm(dim=-1).max() < 0.25


def test_duplicates_yield_to_the_stronger_atom_of_their_own_ris():
    first, second, third = torch.eye(3, dtype=torch.complex128)
    # The second RIS is a chain: its last atom overlaps only with one that is itself a duplicate.
    atoms = [first, first + 0.1j * second, third, 0 * third], [third, 3 * first, first + second, second]
    columns = torch.stack([atom for ris in atoms for atom in ris], 1)[None, :, :, None]
    fit, power = PathFit.of(columns, first[None]), torch.tensor([[[1.0, 9, 2, 0], [1, 4, 3, 2]]])
    assert duplicate_atoms(fit, power, 0.4).tolist() == [[[False, True, False, False], [False, False, True, False]]]
    assert duplicate_atoms(fit, power, 0.6).tolist() == [[[False, True, False, False], [False] * 4]]


def test_without_duplicates_a_step_that_stalls_reaches_the_bound():
    seen, truth = simulate_fixed_site(Scenario(), 20, [8], split="validation")

    def excess(overlap):
        refine = {"overlap": overlap, "prune": 0.03, "step": {"c": 1.0, "d": 0.0, "limit": 0.5}}
        estimate = make_receiver("paper", "fixed_site", iterations=15, acquire={"max_paths": 48}, refine=refine)(seen)
        return nmse(estimate.ris_bs_channel, truth.ris_bs_channel) / fixed_site_bound(seen, truth).channel_nmse

    assert excess(0.2) < 3 and excess(1.0) > 100


def test_algorithm_1_never_stops_while_on_the_grid():
    seen, _ = simulate_fixed_site(Scenario(slots=32, **SMALL), 20, 2)
    search = {"grid": (3, 3, 3), "max_paths": 6, "rounds": 4}
    assert (make_receiver("paper", "fixed_site", tolerance=1e12, acquire=search)(seen).iterations == 5).all()


@pytest.mark.slow
def test_the_covariance_includes_an_estimated_channels_error():
    task = make_task("multi_user", snr_db=25, slots=48, channel="estimated", site_snr_db=-5, site_slots=128)
    batch = task.frames(range(30))
    aware, unaware = (make_receiver()(seen) for seen in (batch.inputs[0], replace(batch.inputs[0], channel_error=None)))
    assert (
        task.score(batch, aware)["covered"].double().mean()
        > 0.88
        > 0.6
        > task.score(batch, unaware)["covered"].double().mean()
    )


@pytest.mark.parametrize("surfaces", [2, 3, 4])
@pytest.mark.parametrize("locate", [ClosedFormLocate, WeightedLocate])
def test_exact_angles_give_exact_positions_and_noisy_ones_the_stated_spread(surfaces, locate):
    ris, user = torch.tensor(RISS[:surfaces]).double(), torch.tensor([18.0, 9, 4]).double()
    generator = torch.Generator().manual_seed(0)
    root = 1e-4 * torch.randn(2 * surfaces, 2 * surfaces, dtype=torch.float64, generator=generator)
    exact = ((ris - user) / (ris - user).norm(dim=-1, keepdim=True))[:, 1:]
    noisy = exact + (torch.randn(4000, 2 * surfaces, dtype=torch.float64, generator=generator) @ root.T).view(
        -1, surfaces, 2
    )
    position, spread = locate()(exact, root @ root.T, ris)
    torch.testing.assert_close(position, user)
    misses = locate()(noisy, (root @ root.T).expand(4000, -1, -1), ris)[0] - user
    assert (misses.T @ misses / 4000 - spread @ spread.T).norm() < 0.08 * (spread @ spread.T).norm()
    np.testing.assert_allclose(
        closed_form_position(noisy[0], Array(ris, (4, 4))), dense.position(noisy[0].numpy(), ris.numpy())
    )


@PRESETS
@pytest.mark.parametrize("surfaces", [1, 3])
def test_any_number_of_riss(preset, surfaces):
    seen, truth = simulate_multi_user(MEDIUM.replace(ris_positions=RISS[:surfaces]), 20, 2)
    estimate = make_receiver(preset)(seen)
    assert (estimate.bits != truth.bits).double().mean() < 0.01
    if surfaces == 1:
        assert estimate.reliable.all() and (estimate.position_covariance[..., 0, 0] == 1e12).all()
    else:
        assert (
            (estimate.positions - truth.positions).norm(dim=-1) < 10 * multi_user_bound(seen, truth).position_error
        ).all()


@PRESETS
def test_gains_of_1e_9_change_nothing(preset):
    seen, _ = simulate_multi_user(MEDIUM, 20, noise_known=True)
    tiny = replace(
        seen, y=seen.y * 1e-18, ris_bs_channel=seen.ris_bs_channel * 1e-9, noise_var=seen.noise_var.double() * 1e-36
    )
    torch.testing.assert_close(
        make_receiver(preset)(tiny).positions, make_receiver(preset)(seen).positions, rtol=0, atol=2e-3
    )
    seen, _ = simulate_fixed_site(Scenario(slots=64, **SMALL), 20)
    model = receiver(preset, "fixed_site", iterations=5)
    tiny = replace(seen, y=seen.y * 1e-18, site_ris_channel=seen.site_ris_channel * 1e-9)
    torch.testing.assert_close(model(tiny).ris_bs_channel * 1e9, model(seen).ris_bs_channel, rtol=0, atol=5e-3)


@PRESETS
def test_an_irregular_codebook_and_few_antennas(preset):
    codebook = Scenario().codebook[:4].copy()
    codebook[0, :, 3] = 0
    seen, truth = simulate_multi_user(MEDIUM.replace(codebook=codebook, antennas=4), 20, 2)
    estimate = make_receiver(preset)(seen)
    ratio = (estimate.positions - truth.positions).norm(dim=-1) / multi_user_bound(seen, truth).position_error
    assert (estimate.bits != truth.bits).double().mean() < 0.01 and ratio.median() < 4
    torch.testing.assert_close(estimate.noise_var, truth.noise_var, rtol=0.3, atol=0)


@pytest.mark.parametrize(
    ("preset", "options"),
    [
        ("paper", {"detect": {"error_variance": "residual"}}),
        ("paper", {"refine": {"step": {"line_search": True, "c": 0.3}}}),
        ("paper", {"detect": {"type": "SoftMpa"}, "refine": {"type": "GaussNewtonRefine"}, "locate": WeightedLocate()}),
        ("refined", {"detect": {"type": "HardMpa"}, "refine": {"type": "GradientRefine"}}),
        ("refined", {"acquire": {"use_region": True, "use_agreement": False}, "refine": {"steps": 2}}),
    ],
    ids=["residual", "line search", "new stages in paper", "old stages in refined", "region"],
)
def test_stages_swap_and_options_work(preset, options):
    found = scores(make_task("multi_user", scenario=MEDIUM, snr_db=10), make_receiver(preset, **options), 2)
    assert found["ratio"].median() < 4 and found["ber"].mean() < 0.01


def test_the_region_limits_the_search():
    seen, _ = simulate_multi_user(Scenario(slots=8), -40, 2)
    angles = make_receiver(iterations=1, acquire={"use_region": True})(seen).angles
    assert angles.min() > -0.15 and angles.max() < 0.75


def degenerate(case, slots):
    """Two frames, of which the first is degenerate, and the users of it that cannot be located."""
    spot = {"two users at one spot": (20, 15, 10), "in line with the RISs": (10, 36, 17)}.get(case)
    scenario = Scenario(ris_shape=(6, 6), slots=slots)
    normal, _ = simulate_multi_user(scenario, 20, [1])
    scenario = scenario.replace(user_region=[(x, x) for x in spot]) if spot else scenario
    seen, truth = simulate_multi_user(scenario, math.inf if case == "no noise" else 20, [0])
    hopeless = {"a silent user": [2], "in line with the RISs": range(6), "nothing at all": range(6)}.get(case, [])
    if case == "a silent user":
        seen = replace(seen, y=seen.y - transmit(truth.symbols[:, 2:3], truth.cascade[:, 2:3]))
    elif case == "zero-energy slots":
        quiet = torch.arange(slots) % 4 == 0
        seen = replace(seen, y=seen.y - transmit(truth.symbols, truth.cascade) * quiet[:, None, None])
    elif case == "nothing at all":
        seen = replace(seen, y=0 * seen.y, ris_bs_channel=0 * seen.ris_bs_channel)
    arrays = ("y", "pilots", "ris_phases", "ris_bs_channel")
    both = replace(seen, **{name: torch.cat([getattr(seen, name), getattr(normal, name)]) for name in arrays})
    return both, truth, list(hopeless)


@pytest.mark.parametrize(("preset", "slots"), [("paper", 128), ("refined", 128), ("refined", 16)])
@pytest.mark.parametrize(
    "case",
    [
        "a silent user",
        "two users at one spot",
        "in line with the RISs",
        "zero-energy slots",
        "no noise",
        "nothing at all",
    ],
)
def test_degenerate_frames_are_finite_honest_and_keep_to_themselves(preset, slots, case):
    seen, truth, hopeless = degenerate(case, slots)
    estimate, alone = make_receiver(preset)(seen), make_receiver(preset)(take(seen, [1]))
    assert all(x.isfinite().all() for x in outputs(estimate).values()) and (estimate.status != Status.NON_FINITE).all()
    assert estimate.reliable[0].tolist() == [user not in hopeless for user in range(6)]
    error = (estimate.positions - truth.positions)[0].norm(dim=-1)
    spread = estimate.position_covariance[0].diagonal(dim1=-2, dim2=-1).sum(-1).sqrt()
    assert (error < 5 * spread + 1e-3)[estimate.reliable[0]].all()
    torch.testing.assert_close(estimate.positions[1], alone.positions[0], rtol=0, atol=2e-3)


@PRESETS
def test_noise_alone_is_not_a_reliable_channel(preset):
    seen, _ = simulate_fixed_site(Scenario(slots=64, **SMALL), -60, 3)
    assert not receiver(preset, "fixed_site")(seen).reliable.any()


def test_structured_operators_have_the_right_adjoints_and_grams():
    seen, truth = simulate_multi_user(Scenario(slots=5, ris_shape=(2, 3), antennas=8), 10, 2, dtype=torch.complex128)
    problem, generator = pose(seen), torch.Generator().manual_seed(0)

    def noise(*shape):
        return torch.randn(*shape, dtype=torch.complex128, generator=generator)

    kronecker = KroneckerSensing(noise(2, 2, 3, 4), noise(2, 2, 5, 6))
    on_grid = [kind(problem, truth.symbols, (3, 4)) for kind in (GridSensing, LinkSensing)]
    for operator in (ElementSensing(problem, truth.symbols), *on_grid, kronecker):
        x, y = noise(*operator.shape[:-2], operator.shape[-1]), noise(*operator.shape[:-1])
        torch.testing.assert_close((y.conj() * operator.apply(x)).sum(), (operator.adjoint(y).conj() * x).sum())
    torch.testing.assert_close(kronecker.gram(), Operator.gram(kronecker))
    torch.testing.assert_close(kronecker.row_norm(), Operator.row_norm(kronecker))


def test_bad_observations_and_options_are_named():
    seen, _ = simulate_multi_user(Scenario(slots=4), 10)
    with pytest.raises(InputError, match=r"pilots must have shape \[B=1, K=6, T=4, S=4\]"):
        make_receiver()(replace(seen, pilots=seen.pilots[:, :5]))
    with pytest.raises(InputError, match="fixed-site frames"):
        make_receiver("refined", "fixed_site")(seen)
    with pytest.raises(InputError, match="Did you mean 'damping'"):
        make_receiver(acquire={"dampng": 1})
