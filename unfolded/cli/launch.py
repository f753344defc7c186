"""What both commands share: composing the configuration, and turning bad input into one short message."""

import signal
import sys
import threading
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra import compose
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from unfolded.cli.command_line import read_command_line
from unfolded.cli.composing import Config, Source, to_plain
from unfolded.cli.config_files import own_files, register
from unfolded.cli.imports import function_named, import_modules
from unfolded.cli.overrides import key_of, quoted
from unfolded.cli.sweeps import finish_sweep, has_begun, prepare_sweep, run_job
from unfolded.data.scenarios import CODEBOOK_OPTIONS, change_scenario
from unfolded.data.sparse_problems import MATRICES
from unfolded.support.cluster import is_requeued
from unfolded.support.errors import CannotResume, InputError, Notice, check_flag, require
from unfolded.support.files import as_option, as_path, shipped
from unfolded.support.limits import naming_sizes
from unfolded.support.signals import stop
from unfolded.support.text import naming_lines
from unfolded.system.scenario import Scenario
from unfolded.tasks import TASKS, make_task
from unfolded.tasks.base import Task
from unfolded.tasks.linear.sparse import OF_THE_MATRIX

# Options of a task that may name a function of the user's.
FUNCTIONS = ("ris_phases", "positions", "ris_bs_channel", "distortion")

Run = Callable[[Config, list[str]], None]

_notes_shown: set[str] = set()


def launch(config_name: str, run: Run) -> None:
    """Calls `run` with the configuration and the keys that the user set: once, or for each job of a sweep."""
    register()
    own_files.clear()
    _notes_shown.clear()
    with _guarded(None), _notices_as_notes():
        line = read_command_line(config_name, sys.argv[1:])
        imports_typed = "imports" in map(key_of, line.overrides)

        @hydra.main(config_path=str(shipped("configs")), config_name=config_name, version_base="1.3")
        def job(composed: DictConfig) -> None:
            _run_composed(run, composed, imports_typed)

        sys.argv[1:] = [*line.flags, *line.overrides]
        if line.sweep is None:
            return job()
        config, folder, jobs = line.sweep.config, line.sweep.folder, line.sweep.jobs
        several = config.get("processes", 1) != 1 or (
            jobs > 1 and config_name == "train" and config["trainer"]["processes"] != 1
        )
        require(not several, "A sweep runs one process per job. Leave processes out.")
        prepare_sweep(folder, jobs, *(check_flag(name, config[name]) for name in ("resume", "overwrite")))
        sys.argv += [f"hydra.sweep.dir={quoted(str(folder))}", "hydra.sweep.subdir=${hydra.job.num}"]
        with _guarded(folder):
            job()
        return finish_sweep(folder)


def _run_composed(run: Run, composed: DictConfig, imports_typed: bool) -> None:
    running = HydraConfig.get()
    options = {key_of(override): override.partition("=")[2].strip("'") for override in running.overrides.task}
    keys = [key for key in options if key not in ("launcher", "imports")]

    def run_in(folder: Any, is_restarted: bool) -> None:
        config: Config = to_plain(composed) | {"output_dir": as_path("output_dir", folder)}
        if "task.matrix" in keys and config["task"]["matrix"] not in MATRICES:
            # The user's own matrix settles what the experiment said of its own.
            config["task"] |= {name: None for name in OF_THE_MATRIX if f"task.{name}" not in keys}
        # Here, since a launcher's job starts in a new process.
        import_modules(config["imports"], imports_typed)
        with naming_lines(own_files), _notices_as_notes():
            try:
                return run(config | {"resume": True} if is_restarted else config, keys)
            except CannotResume:
                # The first attempt ended before it had replaced the older run.
                if not (is_restarted and config["overwrite"] is True and config["resume"] is False):
                    raise
            return run(config, keys)

    if running.mode != RunMode.MULTIRUN:
        with _guarded(composed.output_dir):
            return run_in(str(composed.output_dir), is_requeued())
    folder = Path(running.runtime.output_dir)
    return run_job(folder, options, partial(run_in, folder, has_begun(folder)))


def load_config(config_name: str, overrides: Sequence[str], folders: Sequence[Path] = ()) -> Config:
    return Source(config_name, folder=next(iter(folders), None)).load(overrides)


def recompose(config_name: str, override: str, without: Collection[str]) -> Config:
    """The running command's configuration, with one more override and some of its own left out."""
    kept = [given for given in HydraConfig.get().overrides.task if key_of(given) not in without]
    config = to_plain(compose(config_name, [override, *kept]))
    import_modules(config["imports"], "imports" in map(key_of, kept))
    return config


def given(options: Mapping[str, Any] | None, name: str) -> Config:
    require(options is None or isinstance(options, Mapping), f"{name} has options: set them as {name}.OPTION=VALUE.")
    return {key: value for key, value in (options or {}).items() if value is not None}


def configured_task(config: Config, base: Task | None = None) -> Task:
    """The task that the configuration names, or else `base`, with the options that are set."""
    options, scenario = given(config["task"], "task"), given(config["scenario"], "scenario")
    kind = options.pop("kind", None)
    options |= {
        name: function_named(f"task.{name}", options[name], config)
        for name in FUNCTIONS
        if isinstance(options.get(name), str)
    }
    task = base if base is not None and (kind is None or (kind == base.kind and config["experiment"] is None)) else None
    if task is None and kind not in TASKS:
        return make_task(kind, **options)
    task = task or make_task(kind)
    if "scenario" in task.options():
        return task.replace(**options, scenario=scenario)
    codebook = {name: scenario.pop(name) for name in ("codebook", *CODEBOOK_OPTIONS) if name in scenario}
    loaded = {"codebook": change_scenario(Scenario(), codebook).codebook} if codebook else {}
    return task.replace(**options | scenario | loaded)


def fixed_options(keys: list[str], task: Task) -> set[str]:
    """The options that the user has set, or that a matrix of their own settles. An experiment no longer varies them."""
    fixed = {key.split(".")[-1].replace("file", "scenario") for key in keys if key.startswith(("task.", "scenario"))}
    has_own_matrix = not isinstance(getattr(task, "matrix", ""), str)
    return fixed | {"matrix", *OF_THE_MATRIX} if has_own_matrix else fixed


def refuse_unread(keys: list[str], read: Collection[str], where: str) -> None:
    for key in keys:
        require(key.split(".")[0] in read, f"{key} has no effect {where}. Leave it out.")


@contextmanager
def _notices_as_notes() -> Iterator[None]:
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any, **named: Any) -> None:
        if category is not Notice:
            usual(message, category, *place, **named)
        elif str(message) not in _notes_shown:
            _notes_shown.add(str(message))
            print(f"note: {message}", file=sys.stderr)

    with warnings.catch_warnings(action="always", category=Notice):
        warnings.showwarning = show
        yield


@contextmanager
def _guarded(folder: Any) -> Iterator[None]:
    """Ends with one line and a failing status, on bad input and on a signal. `folder` is where the work is kept."""
    hint = "Stopped."
    if folder is not None:
        hint += f" To go on from what is saved, add resume=true {as_option('output_dir', folder)}"
    listens = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, lambda number, _: stop(number, hint)) if listens else None
    try:
        with naming_sizes("Lower the sizes that you have raised, or the number of frames at once."):
            yield
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
    except (HydraException, OmegaConfBaseException) as error:
        sys.exit(f"error: {' '.join(str(error).splitlines()[:2])}")
    except KeyboardInterrupt as interrupt:
        print(str(interrupt) or hint, file=sys.stderr)
        sys.exit(128 + signal.SIGINT)
    finally:
        if listens:
            signal.signal(signal.SIGTERM, before)
