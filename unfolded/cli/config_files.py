"""Has Hydra read config files with our own reader, and checks the keys of those that a user wrote."""

import dataclasses
import re
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf

from unfolded.cli.front import top_level_options
from unfolded.data.scenarios import CODEBOOK_OPTIONS
from unfolded.support.errors import UnknownName, check_choice, require
from unfolded.support.files import shipped, shipped_names
from unfolded.support.text import line_of, read_text, read_yaml
from unfolded.system.scenario import SCENARIO_FIELDS
from unfolded.tasks import TASKS
from unfolded.tasks.base import option_fields
from unfolded.training.settings import TrainerSettings

# The user's files that the running command has read, so that an error can name the line.
own_files: list[Path] = []
MAX_FAULTS = 5


def blanks() -> dict[str, dict[str, Any]]:
    """`task`, `scenario` and `sweep` list every option as null, which keeps the experiment's or checkpoint's."""
    options = [field.name for task in TASKS.values() for field in option_fields(task)]
    options = [name for name in options if name != "designer"]
    return {
        "task": dict.fromkeys(["kind", *(name for name in options if name != "scenario")]),
        "scenario": dict.fromkeys(["file", *SCENARIO_FIELDS, *CODEBOOK_OPTIONS]),
        "sweep": dict.fromkeys([*options, *SCENARIO_FIELDS]),
    }


class FileConfigSource(file_config_source.FileConfigSource):
    """Named as Hydra's own, since a launcher's process registers that again and refuses any other name."""

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path) / self._normalize_file_name(config_path)
        if not path.is_file():
            return super().load_config(config_path)
        text, content = read_text(path), read_yaml(path, may_be_empty=True)
        header = self._get_header_dict(text)
        if config_path.startswith("experiment/"):
            header["package"] = header["package"] or "_global_"
        if not path.resolve().is_relative_to(shipped("configs")):
            own_files.append(path)
            if header["package"] == "_global_":
                _check_keys(path, text, content)
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", OmegaConf.create(content), header)


def _check_keys(path: Path, text: str, content: dict[str, Any]) -> None:
    """Hydra would take any. A key that the file itself refers to is the user's own shorthand."""
    groups: dict[str, Any] = {
        **blanks(),
        "trainer": [field.name for field in dataclasses.fields(TrainerSettings)],
        "unfold": ["tied", "hidden", "layers", "then"],
    }
    groups["task"] = [*groups["task"], *SCENARIO_FIELDS]
    if isinstance(task := content.get("task"), dict) and task.get("kind", "sparse") not in TASKS:
        del groups["task"], groups["sweep"]
    shorthands = ("defaults", "hydra", *re.findall(r"\$\{(\w+)", text))
    checks = [("option", key, top_level_options()) for key in content if key not in shorthands]
    for group in (group for group in groups if isinstance(content.get(group), dict)):
        checks += [(f"{group} option", name, groups[group]) for name in content[group]]
    faults = []
    for check in checks:
        try:
            check_choice(*check)
        except UnknownName as error:
            faults.append(f"line {line_of(path, error.name)}: {str(error).partition(' Choose from')[0]}")
    require(not faults, f"{path}, {' '.join(faults[:MAX_FAULTS])} See --help for the options.")


def register() -> None:
    Plugins.instance()
    SourcesRegistry.instance().types["file"] = FileConfigSource
    store = ConfigStore.instance()
    store.store(name="blanks", node=blanks())
    for name in shipped_names(shipped("datasets") / "scenarios", ".yaml"):
        store.store(group="scenario", name=name, node={"file": name})
