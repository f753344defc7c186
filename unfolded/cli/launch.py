"""What both commands share: composing the configuration, and turning bad input into one short message."""

import dataclasses
import sys
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigSource
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded.cli.overrides import checked_config, job_count, key_of
from unfolded.cli.sweeps import finish_sweep, prepare_sweep, run_job
from unfolded.data.scenarios import CODEBOOK_OPTIONS, change_scenario
from unfolded.errors import InputError, check_flag, require
from unfolded.evaluation.tasks import TASKS, make_task
from unfolded.evaluation.tasks.base import Task
from unfolded.files import shipped, shipped_names
from unfolded.system.scenario import SCENARIO_FIELDS, Scenario

Config = dict[str, Any]

MULTIRUN_FLAGS = ("-m", "--multirun")


# Hydra misses a config's `# @package` line behind the byte-order mark that Windows editors write.
_read_header = ConfigSource._get_header_dict
ConfigSource._get_header_dict = staticmethod(lambda text: _read_header(text.removeprefix("\ufeff")))  # type: ignore[method-assign, assignment]


def launch(config_name: str, run: Callable[[Config, list[str]], None]) -> None:
    """Calls `run` with the configuration and the keys that the user set: once, or for each job of a sweep."""
    register_options()

    @hydra.main(config_path=str(shipped("configs")), config_name=config_name, version_base="1.3")
    def job(config: DictConfig) -> None:
        running = HydraConfig.get()
        options = {key_of(override): override.partition("=")[2] for override in running.overrides.task}
        keys = [key for key in options if key != "launcher"]
        if running.mode != RunMode.MULTIRUN:
            return _guarded(lambda: run(to_plain(config), keys))
        folder = Path(running.runtime.output_dir)
        return run_job(folder, options, lambda: run(to_plain(config) | {"output_dir": folder}, keys))

    def checked() -> None:
        arguments = [argument for argument in sys.argv[1:] if argument not in MULTIRUN_FLAGS]
        if any(argument.startswith("-") for argument in arguments):
            return job()
        is_sweep = len(arguments) < len(sys.argv[1:]) or "launcher" in map(key_of, arguments)
        config = checked_config(partial(load_config, config_name), arguments, is_sweep)
        if not is_sweep:
            return job()
        folder = Path(str(config["output_dir"]))
        require(config.get("processes", 1) == 1, "A sweep runs one process per job. Leave processes out.")
        resume, overwrite = (check_flag(name, config[name]) for name in ("resume", "overwrite"))
        prepare_sweep(folder, job_count(arguments), resume, overwrite)
        sys.argv[1:] = ["-m", *arguments, f"hydra.sweep.dir='{folder}'"]
        job()
        return finish_sweep(folder)

    _guarded(checked)


def register_options() -> None:
    """`task`, `scenario` and `sweep` list every option as null, which keeps the experiment's or checkpoint's."""
    store = ConfigStore.instance()
    task_options = [field.name for task in TASKS.values() for field in dataclasses.fields(task)]
    every_option = dict.fromkeys([*task_options, *SCENARIO_FIELDS])
    blanks = {
        "task": dict.fromkeys(["kind", *(name for name in task_options if name != "scenario")]),
        "scenario": dict.fromkeys(["file", *SCENARIO_FIELDS, *CODEBOOK_OPTIONS]),
        "sweep": every_option,
    }
    store.store(name="blanks", node=blanks)
    for name in shipped_names(shipped("datasets") / "scenarios", ".yaml"):
        store.store(group="scenario", name=name, node={"file": name})


def load_config(config_name: str, overrides: list[str]) -> Config:
    register_options()
    with initialize_config_dir(str(shipped("configs")), version_base="1.3"):
        return to_plain(compose(config_name, overrides))


def recompose(config_name: str, override: str, without: Collection[str]) -> Config:
    """The running command's configuration, with one more override and some of its own left out."""
    kept = [given for given in HydraConfig.get().overrides.task if key_of(given) not in without]
    return to_plain(compose(config_name, [override, *kept]))


def to_plain(config: DictConfig) -> Config:
    return {str(key): value for key, value in dict(OmegaConf.to_container(config, resolve=True) or {}).items()}  # type: ignore[arg-type]


def given(options: Mapping[str, Any] | None, name: str) -> Config:
    require(options is None or isinstance(options, Mapping), f"{name} has options: set them as {name}.OPTION=VALUE.")
    return {key: value for key, value in (options or {}).items() if value is not None}


def configured_task(config: Config, base: Task | None = None) -> Task:
    """The task that the configuration names, or else `base`, with the options that are set."""
    options, scenario = given(config["task"], "task"), given(config["scenario"], "scenario")
    kind = options.pop("kind", None)
    task = base if base is not None and kind is None else make_task(kind)
    if "scenario" in task.options():
        return task.replace(**options, scenario=scenario)
    codebook = {name: scenario.pop(name) for name in ("codebook", *CODEBOOK_OPTIONS) if name in scenario}
    loaded = {"codebook": change_scenario(Scenario(), codebook).codebook} if codebook else {}
    return task.replace(**options | scenario | loaded)


def refuse_unread(keys: list[str], read: Collection[str], where: str) -> None:
    for key in keys:
        require(key.split(".")[0] in read, f"{key} has no effect {where}. Leave it out.")


def _guarded(action: Callable[[], None]) -> None:
    try:
        action()
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
    except (HydraException, OmegaConfBaseException) as error:
        sys.exit(f"error: {' '.join(str(error).splitlines()[:2])}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. Run the same command with resume=true and the same output_dir to go on.")
