"""Each benchmark times the package and a reference on the same inputs. Ours goes first, so that its peak is its own."""

from collections import deque
from functools import partial
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.references import ard_regression, fast_rvm, numpy_log_mpa
from benchmarks.timing import report, report_ratio, timed
from tests import dense
from unfolded import SblEm, Scenario, ScmaMpa, design_phases, load_model, load_scenario, make_receiver, make_task
from unfolded import simulate_fixed_site as simulate_site
from unfolded import simulate_multi_user as simulate_users
from unfolded.support.tensors import chunks


def mpa() -> None:
    """ScmaMpa: 6 x 4, Rayleigh, 10 dB, 10 iterations, complex64, one thread. Times are per 1000 blocks."""
    torch.set_num_threads(1)
    task = make_task("scma", snr_db=10, blocks=20_000)
    y, h, noise_var = task.frames([0]).inputs
    model = ScmaMpa(Scenario().codebook, 10)
    report("ScmaMpa", ours := timed(lambda: model(y, h, noise_var), 9, 20))

    def reference() -> np.ndarray:
        pieces = zip(np.split(y[0, ..., 0].numpy(), 20), np.split(h[0, ..., 0].numpy(), 20), strict=True)
        return np.concatenate([numpy_log_mpa(*piece, Scenario().codebook, noise_var, 10) for piece in pieces])

    with threadpool_limits(1):
        differing = (reference().argmax(-1) != model(y, h, noise_var).codewords[0].numpy()).sum()
        theirs = timed(reference, 3, 20, warm_up=False)
    report("NumPy log-MPA", theirs, f"{differing} of 120000 decisions differ")
    report_ratio("times faster", theirs, ours, "must reach 30")
    by_layer = timed(lambda: model.result(deque(model.iterate(model.init(model.pose(y, h, noise_var))), 1)[0]), 9, 20)
    report_ratio("through `iterate`, as evaluate.py enters", theirs, by_layer, "must reach 30")


def paper_multi_user() -> None:
    """One full-size frame of Algorithm 3 at 10 dB, for the same number of rounds."""
    seen, _ = simulate_users(Scenario(), 10, noise_known=True)
    model = make_receiver("paper")
    estimate = model(seen)
    report("paper", ours := timed(lambda: model(seen), 5, warm_up=False))
    arrays = [x[0].numpy() for x in (seen.y, seen.pilots, seen.ris_bs_channel, seen.ris_phases)]
    system = (seen.ris_positions, seen.ris_shape, seen.data_power, seen.codebook, float(seen.noise_var))
    last: deque[Any] = deque(maxlen=1)
    rounds = dense.algorithm_3(*arrays, *system, (16, 16), int(estimate.iterations))
    theirs = timed(lambda: last.extend(rounds), 1, warm_up=False)
    gap = np.abs(last[0][2] - estimate.positions[0].numpy()).max()
    report("dense transcription", theirs, f"positions differ by at most {gap:.1e} m")
    report_ratio("times faster", theirs, ours, "must reach 30")


def paper_fixed_site() -> None:
    """One full-size frame of Algorithm 1 at 20 dB, for the same number of rounds."""
    seen, _ = simulate_site(Scenario(), 20, noise_known=True)
    model = make_receiver("paper", "fixed_site")
    estimate = model(seen)
    report("paper", ours := timed(lambda: model(seen), 5, warm_up=False))
    arrays = [x[0].numpy() for x in (seen.y, seen.pilots, seen.site_ris_channel, seen.ris_phases)]
    system = (seen.ris_positions, seen.bs_position, seen.ris_shape, seen.data_power, float(seen.noise_var), seen.sector)
    last: deque[Any] = deque(maxlen=1)
    rounds = dense.algorithm_1(*arrays, *system, (8, 8, 8), 2, 4, 24, int(estimate.iterations))
    theirs = timed(lambda: last.extend(rounds), 1, warm_up=False)
    gap = np.linalg.norm(last[0][0] - estimate.ris_bs_channel[0].numpy()) / np.linalg.norm(last[0][0])
    report("dense transcription", theirs, f"H differs by {20 * np.log10(gap):.0f} dB")
    report_ratio("times faster", theirs, ours, "must reach 30")


class ProductFlops(TorchDispatchMode):
    """Counts the real operations of matrix products."""

    total = 0

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), named: Any = None) -> Any:
        result = function(*arguments, **named or {})
        if function in (torch.ops.aten.mm.default, torch.ops.aten.bmm.default):
            self.total += (8 if result.is_complex() else 2) * result.numel() * arguments[0].shape[-1]
        return result


def refined() -> None:
    """`refined` on 64 full-size multi-user frames at 10 dB, in the batches that evaluate.py would use."""
    task, model = make_task("multi_user"), make_receiver()
    parts = chunks(64, task.batch_size(models=[model]))
    batches = [task.frames(part).inputs[0] for part in parts]
    report("refined, per frame", ours := timed(lambda: [len(model(seen).bits) for seen in batches], 5, 64))
    report("simulating, per frame", simulating := timed(lambda: [len(task.frames(p).inputs) for p in parts], 5, 64))
    matrix = torch.randn(1728, 1728, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    gram = matrix @ matrix.mH
    report("eigh, 1728 x 1728", eigh := timed(lambda: torch.linalg.eigh(gram), 5))
    report_ratio("frames per eigh", eigh, ours, "must reach 40, aim 100")
    report_ratio("receiving over simulating", ours, simulating, "must reach 3")
    peak_rate = 8 * 1728**3 / timed(lambda: matrix @ gram, 5).median
    with ProductFlops() as flops:
        for seen in batches:
            model(seen)
    share = flops.total / 64 / ours.median / peak_rate
    print(f"  => its matrix products come to {share:.0%} of this machine's {peak_rate / 1e9:.0f} GFLOP/s")


def sparse() -> None:
    """Real 250 x 500 problems at 40 dB with the noise level unknown, per problem. Each has a matrix of its own."""
    task = make_task("sparse", frames_per_matrix=1)
    batch = task.frames(range(16))
    A, y = batch.inputs
    ours = {"SblEm": SblEm(shape=0.5, tolerance=1e-6), "uamp_sbl checkpoint": load_model("uamp_sbl")}
    solvers: dict[str, Any] = {label: lambda A, y, model=model: model(A, y).mean for label, model in ours.items()}
    for label, solve in {"ARDRegression": ard_regression, "fastrvm": fast_rvm}.items():
        solvers[label] = lambda A, y, solve=solve: torch.tensor(solve(A.double().numpy(), y.double().numpy()))
    timings = {}
    for label, solve in solvers.items():
        found: list[torch.Tensor] = []
        run = partial(lambda solve, found: found.extend(map(solve, A, y)), solve, found)
        timings[label] = timed(run, 3, len(y), warm_up=label in ours)
        miss, x = torch.stack(found[-len(y) :]) - batch.truth.x, batch.truth.x
        error = (miss.norm(dim=1) / x.norm(dim=1)).square().mean()
        report(label, timings[label], f"NMSE {10 * error.log10():.1f} dB")
    fastest = min(timings["ARDRegression"], timings["fastrvm"], key=lambda timing: timing.median)
    report_ratio("SblEm, times the faster rival", fastest, timings["SblEm"], "must reach 1")
    report_ratio("checkpoint, times the faster rival", fastest, timings["uamp_sbl checkpoint"], "must reach 1, aim 20")


def design() -> None:
    """The phases of one frame of `wide`, from H, on one thread and in batches of 4."""
    torch.set_num_threads(1)
    for slots in (64, 256):
        scenario = load_scenario("wide", slots=slots)
        H = simulate_users(scenario, 10, 4)[0].ris_bs_channel
        timings = {}
        for method, repeats in (("learned", 9), ("beams", 9), ("optimised", 3)):
            work = partial(design_phases, scenario, H, method)
            timings[method] = timed(work, repeats, len(H), warm_up=method != "optimised")
            report(f"{method}, {slots} slots", timings[method])
        report_ratio(
            "learned, times the speed of optimised", timings["optimised"], timings["learned"], "must reach 100"
        )
