"""Where people wait, in units of a yardstick measured in the same run.

With BASELINE set to another checkout, each row also runs there. So this file uses only what every release has, and runs
as a script: `python benchmarks/waits.py ROW` prints the seconds of each repeat.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
# Frames, and the task's options. Each row runs on one thread, in the batches that evaluate.py would use.
RECEIVING = {
    "refined, 256 slots": (32, {}),
    "refined, 32 slots": (32, {"scenario": "wide", "slots": 32, "snr_db": 15}),
    "refined, 12 slots": (64, {"scenario": "wide", "slots": 12, "snr_db": 15}),
    "refined, 6 slots": (96, {"scenario": "wide", "slots": 6, "snr_db": 15}),
    "refined, etoile": (8, {"scenario": "etoile"}),
}
TRAINING, YARDSTICK = "a step of multi_user_short", "yardstick: eigh, 1728 x 1728"


def _repeated(work: Callable[[], Any], units: int = 1, repeats: int = 3) -> list[float]:
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        seconds.append((time.perf_counter() - started) / units)
    return seconds


def _measure(row: str) -> list[float]:
    import torch

    import unfolded
    from unfolded.training.settings import TrainerSettings

    if row == YARDSTICK:
        matrix = torch.randn(1728, 1728, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
        gram = matrix @ matrix.mH
        return _repeated(lambda: torch.linalg.eigh(gram))
    if row == TRAINING:
        # The same model in every checkout.
        model = unfolded.load_model(Path(__file__).parents[1] / "tests/stored/1/multi_user_short.pt").train()
        task = unfolded.make_task("multi_user", **RECEIVING["refined, 6 slots"][1])
        batch, loss = task.frames(range(4), split="train"), _loss(task, TrainerSettings(layer_decay=1, detach_every=2))
        return _repeated(lambda: loss(model, batch, 0).backward(), repeats=7)
    frames, options = RECEIVING[row]
    model, task = unfolded.make_receiver(), unfolded.make_task("multi_user", **options)
    size = task.batch_size(models=[model])
    batches = [task.frames(range(start, min(start + size, frames))).inputs for start in range(0, frames, size)]
    with torch.no_grad():
        return _repeated(lambda: [len(model(*inputs).bits) for inputs in batches], frames)


def _loss(task: Any, settings: Any) -> Any:
    """Of (model, batch, step), in this checkout or in the released one."""
    from unfolded.training import module

    if hasattr(module, "batch_loss"):
        return lambda model, batch, step: module.batch_loss(model, batch, settings, step)
    return module.Objective(task, settings)


def _python(checkout: Path, *arguments: str, **environment: str) -> str:
    env = os.environ | {"PYTHONPATH": str(checkout)} | environment
    return subprocess.run([sys.executable, *arguments], env=env, cwd=checkout, capture_output=True, text=True).stdout


def _checkouts() -> list[Path]:
    return [ROOT, *([Path(os.environ["BASELINE"]).resolve()] if "BASELINE" in os.environ else [])]


def _show(row: str, timings: list[list[float]], yardstick: float) -> None:
    ours, *others = timings
    median = statistics.median(ours)
    line = f"  {row:<36}{1e3 * median:8.1f} ms [{1e3 * min(ours):.1f}, {1e3 * max(ours):.1f}]  {median / yardstick:.4f}"
    for theirs in others:
        ratios = (statistics.median(theirs) / median, min(theirs) / max(ours), max(theirs) / min(ours))
        line += "  {:.2f} [{:.2f}, {:.2f}] times the baseline's speed".format(*ratios)
    print(line, flush=True)


def receiving() -> None:
    """Per frame or step on one thread, and as a share of the yardstick."""

    def seconds(row: str, checkout: Path) -> list[float]:
        return list(json.loads(_python(checkout, __file__, row, OMP_NUM_THREADS="1")))

    yardstick = seconds(YARDSTICK, ROOT)
    _show(YARDSTICK, [yardstick], statistics.median(yardstick))
    for row in (*RECEIVING, TRAINING):
        _show(row, [seconds(row, checkout) for checkout in _checkouts()], statistics.median(yardstick))


def start_up() -> None:
    """Of evaluate.py, and as a share of `import torch`."""
    yardstick = statistics.median(_repeated(lambda: _python(ROOT, "-c", "import torch")))
    for argument in ("--help", "--version", "trails=3"):
        _show(
            argument, [_repeated(lambda c=c, a=argument: _python(c, "evaluate.py", a)) for c in _checkouts()], yardstick
        )


def _evaluation(checkout: Path, *options: str, **environment: str) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        seconds = _repeated(
            lambda: _python(checkout, "evaluate.py", *options, f"output_dir={folder}", **environment), 1, 1
        )
        assert Path(folder, "report.html").exists()
    return seconds


def cores() -> None:
    """A whole command, and as a share of the same on one thread: alone, and beside five busy processes."""
    options = ("experiment=refined_multi_user", "trials=240")
    alone = _evaluation(ROOT, *options, OMP_NUM_THREADS="1")[0]
    _show("refined_multi_user, 1200 frames", [_evaluation(checkout, *options) for checkout in _checkouts()], alone)

    options = ("experiment=multi_user", "receiver=paper", "sweep=null", "trials=1", "scenario.ris_shape=[8,8]")
    busy = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(5)]
    try:
        alone = _evaluation(ROOT, *options, OMP_NUM_THREADS="1")[0]
        _show(
            "one paper frame on a busy machine", [_evaluation(checkout, *options) for checkout in _checkouts()], alone
        )
    finally:
        for process in busy:
            process.kill()


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1])))
