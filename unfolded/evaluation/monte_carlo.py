"""Runs a plan batch by batch. Each batch is saved when done, so a killed run loses one batch at most."""

import json
import os
import shutil
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np
from tqdm import tqdm

from unfolded.evaluation.measure import Measurements, groups_of, measure, warm_up
from unfolded.evaluation.plan import Plan, Point
from unfolded.evaluation.shards import Shards
from unfolded.evaluation.statistics import interval
from unfolded.evaluation.summary import measured_metrics
from unfolded.evaluation.workers import Workers
from unfolded.solvers.component import as_described_by
from unfolded.support.errors import CannotResume, InputError, require
from unfolded.support.files import atomic_write, write_text
from unfolded.support.limits import naming_sizes
from unfolded.support.text import read_text
from unfolded.tasks.base import sizes_to_lower

FORMAT_VERSION = 1
# A narrow interval from fewer frames than this is luck.
MIN_FRAMES_TO_STOP = 20
# For each process, without a stopping rule. They rarely need to meet, but a list of all batches might not fit.
BATCHES_PER_TURN = 10_000


class SampleStore:
    """The folder `samples`: the plan, and a file of per-frame samples for each batch of each point."""

    def __init__(self, output_dir: Path) -> None:
        self.folder = output_dir / "samples"
        self.plan_path = self.folder / "plan.json"

    def is_empty(self) -> bool:
        """Whether it holds no more than a plan, and what a killed run had half written."""
        files = (path for path in self.folder.rglob("*") if path.is_file())
        return all(path == self.plan_path or path.suffix == ".partial" for path in files)

    def is_for_another(self, plan: Plan) -> bool:
        return self.plan_path.exists() and self.plan_path.read_bytes() != json.dumps(_record(plan), indent=1).encode()

    def start(self, plan: Plan, resume: bool) -> None:
        wanted = _record(plan)
        if resume and self.plan_path.exists():
            try:
                earlier = dict(json.loads(read_text(self.plan_path, verbatim=True)))
            except (TypeError, ValueError):
                raise InputError(f"{self.plan_path} is damaged. Start again in another output_dir.") from None
            version = earlier.get("format_version")
            require(version == FORMAT_VERSION, f"{self.plan_path} has format version {version}. Upgrade unfolded.")
            same = wanted | {"methods": as_described_by(earlier.get("methods"), wanted["methods"])}
            changed = [name for name in wanted if same[name] != earlier.get(name) and name != "trials"]
            if changed:
                raise CannotResume(
                    f"Cannot resume with another {', '.join(changed)}. Restore it, or choose another output_dir."
                )
        elif self.plan_path.exists():
            shutil.rmtree(self.folder)
        write_text(self.plan_path, json.dumps(wanted, indent=1))

    def path(self, point: Point, frames: range) -> Path:
        return self.folder / point.key / f"{frames.start}-{frames.stop}.npz"

    def save(self, path: Path, measurements: Measurements) -> None:
        # Labels are the user's text, so they are stored as data and not as member names.
        names = [(label, name) for label, samples in measurements.items() for name in samples]
        with atomic_write(path) as file:
            np.savez(file, *(measurements[label][name] for label, name in names), names=np.array(names))

    def load(self, path: Path) -> Measurements:
        measurements: Measurements = {}
        with np.load(path) as archive:
            for number, (label, name) in enumerate(archive["names"].tolist()):
                measurements.setdefault(label, {})[name] = archive[f"arr_{number}"]
        return measurements


def _record(plan: Plan) -> dict[str, object]:
    return {"format_version": FORMAT_VERSION, **plan.describe()}


def run_plan(plan: Plan, store: SampleStore, shards: Shards, workers: int = 1) -> dict[str, Measurements]:
    """The samples of every point, by its key. They do not depend on how many processes there are."""
    points = {point.key: point for point in plan.points}
    total, hidden = len(points) * plan.trials, {"disable": True} if shards.rank else {}
    warm_processes = set[int]()

    def work(key: str, frames: range) -> None:
        point = points[key]
        with naming_sizes(
            sizes_to_lower(point.task, *["batch_size"] * (len(frames) > 1), *["workers"] * (workers > 1))
        ):
            if os.getpid() not in warm_processes:
                warm_processes.add(os.getpid())
                warm_up(plan, point, frames, shards.device)
            store.save(store.path(point, frames), measure(plan, point, frames, shards.device))

    with Workers(work, workers) as pool:
        if not plan.may_stop_early:
            pool.begin(job for point in points.values() for job in _missing(store, point, plan.batches(point)))
        with tqdm(total=total, desc=plan.name, unit="frame", mininterval=1, **hidden) as progress:
            results = {}
            for key, point in points.items():
                results[key] = _joined(_run_point(plan, point, store, shards, pool, progress))
                progress.update(len(results) * plan.trials - progress.n)
    return results


def _missing(store: SampleStore, point: Point, batches: Iterable[range]) -> Iterator[tuple[str, range]]:
    return ((point.key, frames) for frames in batches if not store.path(point, frames).exists())


def _run_point(
    plan: Plan, point: Point, store: SampleStore, shards: Shards, pool: Workers, progress: tqdm
) -> list[Measurements]:
    """The processes take the batches in turn. With a stopping rule they meet after each turn, to apply it in order."""
    batches, done, errors = plan.batches(point), list[Measurements](), Counter[str]()
    turn = shards.count * (pool.count if plan.may_stop_early else BATCHES_PER_TURN)
    while wave := list(islice(batches, turn)):
        mine = wave[shards.rank :: shards.count]
        if plan.may_stop_early:
            pool.begin(_missing(store, point, mine))
        for number, frames in enumerate(mine):
            if (point.key, frames) in pool.futures or not store.path(point, frames).exists():
                pool.finish((point.key, frames))
            progress.update(sum(map(len, wave[number * shards.count : (number + 1) * shards.count])))
        # Samples are read back only now. Kept between batches, they would pin freed memory all over the heap.
        by_rank = shards.gather([store.load(store.path(point, frames)) for frames in mine])
        for number, frames in enumerate(wave):
            done.append(by_rank[number % shards.count][number // shards.count])
            errors.update({label: np.sum(samples.get("bit_errors", 0)) for label, samples in done[-1].items()})
            if frames.stop >= MIN_FRAMES_TO_STOP and _is_precise_enough(plan, point, done, errors):
                return done
    return done


def _joined(batches: Iterable[Measurements]) -> Measurements:
    first, *rest = batches
    return {
        label: {
            name: np.concatenate([x, *(other[label][name] for other in rest)])
            for name, x in samples.items()
            # Batches that an earlier release stored lack the metrics that came later.
            if all(name in other.get(label, ()) for other in rest)
        }
        for label, samples in first.items()
    }


def _is_precise_enough(plan: Plan, point: Point, batches: list[Measurements], errors: Counter[str]) -> bool:
    """`errors` has each method's bit errors so far, so that counting them takes no pass over all the `batches`."""
    waiting = [label for label in plan.methods if plan.stop_errors is None or not errors[label] >= plan.stop_errors]
    if not waiting or plan.stop_width is None:
        return not waiting
    joined, width = _joined(batches), plan.stop_width
    headline = measured_metrics(plan, {point.key: joined})[0]

    def is_narrow(samples: dict[str, np.ndarray]) -> bool:
        if headline.sample not in samples:
            return False
        found = interval(headline, samples[headline.sample], groups_of(joined))
        low, estimate, high = (
            10 ** (x / 10) if headline.scale == "db" else x for x in (found.low, found.estimate, found.high)
        )
        return high - low <= width * estimate

    return all(is_narrow(joined[label]) for label in waiting)
