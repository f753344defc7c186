"""`experiment=pilots` with its rivals, and the users that each serves worst.

`python -m benchmarks.pilots OUTPUT_DIR [OPTION ...]` takes options of both commands, such as task.ris=1.
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks.measured import print_table, run_command, trained
from unfolded.evaluation.measure import groups_of
from unfolded.evaluation.monte_carlo import SampleStore


def main(output_dir: str, *options: str) -> None:
    folder = Path(output_dir)
    trained(folder, "experiment=pilots", *options)
    if not (folder / "test/results.csv").exists():
        of_task = [option for option in options if option.startswith("task.channels")]
        sizes = ["trials=2400", "batch_size=240", "workers=1"]
        run_command("evaluate", folder / "test", f"checkpoint={folder}", *sizes, *of_task)
    store = SampleStore(folder / "test")
    batches = [store.load(path) for path in store.folder.glob("*/*.npz")]
    groups = np.concatenate([groups_of(batch) for batch in batches])
    errors = {label: np.concatenate([batch[label]["nmse"] for batch in batches]) for label in batches[0] if label}
    print_table(errors, groups)


if __name__ == "__main__":
    main(*sys.argv[1:])
