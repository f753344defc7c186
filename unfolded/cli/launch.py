"""What both commands share: composing the configuration, and turning bad input into one short message."""

import dataclasses
import sys
from collections.abc import Callable, Collection, Mapping
from typing import Any

import hydra
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded.data.scenarios import CODEBOOK_OPTIONS, change_scenario
from unfolded.errors import InputError, check_choice, require
from unfolded.evaluation.tasks import TASKS, make_task
from unfolded.evaluation.tasks.base import Task
from unfolded.files import shipped, shipped_names
from unfolded.system.scenario import SCENARIO_FIELDS, Scenario

Config = dict[str, Any]

GROUPS = ("experiment", "receiver", "model", "trainer")


def launch(config_name: str, run: Callable[[Config, list[str]], None]) -> None:
    """Calls `run` with the configuration and the keys that the user set."""
    register_options()

    @hydra.main(config_path=str(shipped("configs")), config_name=config_name, version_base="1.3")
    def job(config: DictConfig) -> None:
        keys = [_key(override) for override in HydraConfig.get().overrides.task]
        _guarded(lambda: run(to_plain(config), keys))

    _guarded(lambda: _check_overrides(config_name, sys.argv[1:]))
    job()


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
    kept = [given for given in HydraConfig.get().overrides.task if _key(given) not in without]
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


def _key(override: str) -> str:
    return override.split("=")[0].lstrip("+~")


def _guarded(action: Callable[[], None]) -> None:
    try:
        action()
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
    except (HydraException, OmegaConfBaseException) as error:
        sys.exit(f"error: {' '.join(str(error).splitlines()[:2])}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. Run the same command with resume=true and the same output_dir to go on.")


def _check_overrides(config_name: str, arguments: list[str]) -> None:
    """Names a mistyped option and its nearest match, where Hydra would advise adding it."""
    if any(argument.startswith("-") for argument in arguments):
        return
    choices = {group: shipped_names(shipped("configs") / group, ".yaml") for group in GROUPS}
    choices["scenario"] = shipped_names(shipped("datasets") / "scenarios", ".yaml")
    for argument in arguments:
        require("=" in argument or argument.startswith("~"), f"Write options as NAME=VALUE, not {argument!r}.")
    known = load_config(config_name, [])
    selections = [argument for argument in arguments if _key(argument) in choices and _key(argument) in known]
    for selection in selections:
        check_choice(_key(selection), selection.partition("=")[2], choices[_key(selection)])
    config = load_config(config_name, selections)
    for argument in arguments:
        node: Any = config
        path = _key(argument).split(".")
        if argument[0] in "+~" or path[0] == "hydra":
            continue
        for depth, name in enumerate(path):
            if isinstance(node, Mapping):
                node = node[check_choice(" ".join([".".join(path[:depth]), "option"]).strip(), name, node)]
        is_section = isinstance(node, Mapping) and argument not in selections
        require(
            not is_section or "={" in argument or argument.endswith("=null"),
            f"{_key(argument)} has options: set them as {_key(argument)}.OPTION=VALUE.",
        )
    load_config(config_name, [argument for argument in arguments if not _key(argument).startswith("hydra")])
