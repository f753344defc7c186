"""Hydra's multirun: each job gets a numbered folder of output_dir, and a record of how it ended."""

import json
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from unfolded.reports.merge import merge
from unfolded.reports.page import refuse_to_replace_results
from unfolded.support.cluster import is_requeued
from unfolded.support.errors import InputError, require
from unfolded.support.files import write_text
from unfolded.support.text import read_text

FORMAT_VERSION = 1
RECORD = "job.json"


def job_folders(folder: Path) -> list[Path]:
    found = [record.parent for record in folder.glob(f"*/{RECORD}") if record.parent.name.isdigit()]
    return sorted(found, key=lambda job: int(job.name))


def prepare_sweep(folder: Path, jobs: int, resume: bool, overwrite: bool) -> None:
    """The jobs of an earlier sweep must not pass for this one's."""
    earlier = job_folders(folder)
    if is_requeued() and not resume:
        # Each job goes on from what the first attempt saved.
        for job in (job for job in earlier if overwrite and int(job.name) >= jobs):
            shutil.rmtree(job)
        earlier = job_folders(folder)
        resume = True
    if resume and earlier:
        require(
            int(earlier[-1].name) < jobs,
            f"Cannot resume with fewer jobs than {folder} holds. Restore the values, or choose another output_dir.",
        )
    elif overwrite:
        for job in earlier:
            shutil.rmtree(job)
    else:
        require(not earlier, f"{folder} holds a sweep. Pass resume=true, or choose another output_dir.")
        refuse_to_replace_results(folder)


def has_begun(folder: Path) -> bool:
    """`prepare_sweep` leaves a job's record only where it is to go on. So does a launcher that has requeued it."""
    return (folder / RECORD).exists()


def run_job(folder: Path, options: dict[str, str], action: Callable[[], None]) -> None:
    """Bad input ends this job alone. Its message is kept, since a launcher may send the output elsewhere."""

    def record(error: str | None) -> None:
        content = {"format_version": FORMAT_VERSION, "options": options, "error": error}
        write_text(folder / RECORD, json.dumps(content))

    record("It has not finished. Run the sweep again with resume=true.")
    try:
        action()
    except (InputError, OSError) as error:
        record(str(error))
    else:
        record(None)


def _read_job(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(read_text(path, verbatim=True))
        if record["format_version"] <= FORMAT_VERSION:
            return {"options": dict(record["options"]), "error": record["error"]}
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path} is damaged. Run the sweep again with resume=true.") from None
    raise InputError(f"{path} has format version {record['format_version']}. Upgrade unfolded.")


def finish_sweep(folder: Path) -> None:
    """Merges the results of the jobs that have finished, and fails if any has not."""
    records = {job: _read_job(job / RECORD) for job in job_folders(folder)}
    failed = [f"job {job.name}: {record['error']}" for job, record in records.items() if record["error"]]
    require(len(records) > 0, f"{folder} holds no sweep. Give the output_dir of one.")
    done = {job: r["options"] for job, r in records.items() if not r["error"] and (job / "results.csv").is_file()}
    if done:
        print(f"Merged report of {len(done)} of {len(records)} jobs: {merge(done, folder)}")
    if failed:
        sys.exit("\n".join(f"error: {line}" for line in failed))
