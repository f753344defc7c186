import csv
import math

import numpy as np
import pytest
import torch
from scipy import stats

from unfolded import InputError, Scenario, ScmaMpa, UampSbl, evaluate, make_task
from unfolded.evaluation import monte_carlo
from unfolded.evaluation.statistics import interval, paired
from unfolded.reports.page import redraw
from unfolded.reports.rows import read_results
from unfolded.system.geometry.arrays import Array
from unfolded.tasks.link_metrics import fixed_site_rates, multi_user_rates, path_angle_nmse
from unfolded.tasks.metrics import BER, Metric

TASK = make_task("sparse", rows=12, columns=20, frames_per_matrix=4)
MEAN = Metric("mean", "", "x")


def numbers(rows):
    return [(r.axis, r.value, r.method, r.metric, r.estimate, r.low, r.trials) for r in rows if r.metric != "seconds"]


def test_intervals_cover_when_errors_cluster_in_frames():
    rng = np.random.default_rng(0)
    intervals = [interval(MEAN, rng.standard_normal((25, 1)) + 0.1 * rng.standard_normal((25, 6))) for _ in range(300)]
    assert 0.92 < np.mean([found.low < 0 < found.high for found in intervals]) < 0.985


def test_zero_errors_give_an_upper_limit():
    found = interval(BER, np.zeros(200))
    assert (found.estimate, found.low) == (0, 0) and found.high == pytest.approx(stats.beta.ppf(0.95, 1, 200))


def test_pairing_removes_what_the_frames_have_in_common():
    rng = np.random.default_rng(0)
    common = 100 * rng.standard_normal(50)
    gap = paired(MEAN, common + 1 + 0.01 * rng.standard_normal(50), common)
    assert 0.99 < gap.low < gap.high < 1.01


def test_methods_see_the_same_frames_and_layers_end_at_the_result(tmp_path):
    rows = evaluate(
        {"a": UampSbl(4, 0), "twin": UampSbl(4, 0), "short": UampSbl(2, 0)}, TASK, tmp_path, trials=6, by_layer=True
    )
    nmse = {(row.method, row.value): row for row in rows if row.metric == "nmse_db"}
    assert nmse["twin", ""].difference_low == nmse["twin", ""].difference_high == 0
    assert nmse["a", "2"].estimate == nmse["short", ""].estimate and nmse["a", "4"].estimate == nmse["a", ""].estimate
    assert nmse["oracle support", ""].estimate < nmse["a", ""].estimate


def test_a_killed_run_resumes_to_the_same_numbers(tmp_path, monkeypatch):
    def run(folder, **options):
        return evaluate(
            {"uamp": UampSbl(3)}, TASK, tmp_path / folder, **{"sweep": {"snr_db": [10, 20]}, "trials": 10} | options
        )

    whole, measure, calls = run("whole"), monte_carlo.measure, []

    def dying(*arguments):
        calls.append(arguments)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return measure(*arguments)

    monkeypatch.setattr(monte_carlo, "measure", dying)
    with pytest.raises(KeyboardInterrupt):
        run("killed")
    with pytest.raises(InputError, match="resume=true"):
        run("killed")
    with pytest.raises(InputError, match="another seed"):
        run("killed", resume=True, seed=1)
    assert numbers(run("killed", resume=True)) == numbers(whole) and len(calls) == 7
    with pytest.raises(InputError, match="overwrite"):
        run("whole")
    assert numbers(run("whole", overwrite=True, seed=1)) != numbers(whole)


@pytest.mark.parametrize("rule", [{"stop_errors": 200}, {"stop_width": 0.3}], ids=str)
def test_a_point_stops_early_or_at_the_cap(rule, tmp_path):
    options = {"sweep": {"snr_db": [0, 30]}, "trials": 60, "batch_size": 10}
    rows = evaluate({"mpa": ScmaMpa(Scenario().codebook, 3)}, make_task("scma", blocks=16), tmp_path, **options, **rule)
    assert [row.trials for row in rows if row.metric == "ber"] == [20, 60]


@pytest.mark.draws
def test_names_stay_plain_text_and_figures_redraw(tmp_path):
    names = ["=1+1", "<script>alert(1)</script>", "_$\\bad{$, 'x'"]
    rows = evaluate(
        {name: UampSbl(1) for name in names}, TASK, tmp_path, name="<b>", sweep={"snr_db": [-5, 5]}, trials=2
    )
    page = (tmp_path / "report.html").read_text()
    assert (
        "<script>" not in page
        and "<b>" not in page
        and "data:image/png" in page
        and "http" not in page.split("base64")[0]
    )
    with (tmp_path / "results.csv").open() as file:
        cells = next(csv.DictReader(file))
    assert (cells["method"], cells["value"], cells["format_version"]) == ("'=1+1", "-5", "1")
    assert [row.method for row in read_results(tmp_path / "results.csv")] == [row.method for row in rows]
    (tmp_path / "figures" / "nmse_db_against_snr_db.pdf").unlink()
    assert redraw(tmp_path).read_text() == page and (tmp_path / "figures" / "nmse_db_against_snr_db.pdf").exists()


def test_spectral_efficiency_with_perfect_estimates_is_the_published_share():
    truth = make_task("fixed_site", snr_db=20).frames(range(30)).truth
    rate = {xi: fixed_site_rates(truth.cascade, truth.cascade, truth.noise_var, xi).mean() for xi in (0.5, 0.9, 1)}
    assert [float(rate[xi] / rate[1]) for xi in (0.5, 0.9)] == pytest.approx([0.946, 0.992], abs=0.002)


def test_multi_user_sinr_against_explicit_sums():
    truth = make_task("multi_user", slots=1, ris_shape=(2, 2)).frames([0], dtype=torch.complex128).truth
    codebook, h, x = Scenario().codebook, truth.cascade[0, :, 0].numpy(), truth.symbols[0, :, 0].numpy()
    power, norm = 0.4 * (np.abs(codebook) ** 2).mean(1), np.linalg.norm(h, axis=1) ** 2
    expected = 0
    for k in range(6):
        pairs = [(q, s) for q in range(6) for s in range(4) if power[k, s] > 0]
        unwanted = sum(0.01 * norm[q] * abs(x[q, s]) ** 2 + (q != k) * 0.81 * norm[q] * power[q, s] for q, s in pairs)
        expected += math.log2(1 + 0.81 * norm[k] * power[k].sum() / (unwanted + 0.05)) / 4
    assert float(
        multi_user_rates(0.9 * truth.cascade, truth.cascade, truth.symbols, truth.noise_var, codebook, 0.4)
    ) == pytest.approx(expected)


def test_paths_are_matched_by_assignment():
    truth = torch.tensor([[[[0.5, 0.5, 0.5], [0.99, 0.0, 0.0], [-0.3, 0.2, 0.0]]]])
    found = torch.tensor([[[[-0.99, 0.0, 0.0], [-0.3, 0.2, 0.0], [0.5, 0.5, 0.4]]]])
    score = path_angle_nmse(
        found, torch.tensor([[[1.0, 0.0, 2.0]]]), truth, Array([0, 0, 0], (4, 1)), Array([[1, 0, 0]], (4, 4))
    )
    assert float(score) == pytest.approx((0.01 + 0.02**2 + 0.13) / float(truth.square().sum()), rel=1e-4)
