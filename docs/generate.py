"""Writes the pages that come from the code and the figures that come from results: `python docs/generate.py`."""

import ast
import dataclasses
import inspect
import json
import re
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import unfolded
from unfolded.cli.front import options_of
from unfolded.reports import definitions
from unfolded.support.text import read_yaml
from unfolded.tasks import TASKS
from unfolded.tasks.base import option_fields

DOCS = Path(__file__).parent
NOTICE = "<!-- docs/generate.py writes this page from the source. Edit that, and run it. -->"
SCENARIO_GROUPS = {
    "Geometry": "name bs_position ris_positions site_position user_region wavelength wavefront path_loss",
    "Arrays": "antennas bs_shape bs_axes bs_spacing ris_shape ris_axes ris_spacing active_shape",
    "Waveform": "slots data_power codebook pilot_slots pilot_share phase_design phase_bits hold_phases",
    "Channels": "paths sector user_paths rician_k_db traced direct_path_db direct_paths frequency_offset",
    "Users": "power_spread_db activity",
    "OFDM": "subcarriers subcarrier_spacing max_excess_delay clock_error bs_anchor direct_blockage",
    "Errors of the site": "ris_position_error ris_angle_error_deg phase_error_deg gain_error_db element_response "
    "antenna_phase_error_deg antenna_gain_error_db hardware_seed",
    "Distortion": "clip_level iq_image_db phase_noise_deg interferer_db",
}
# Defaults that are built, and not written as a value.
BUILT = {"codebook": "huawei_6x4", "scenario": "paper"}


def field_comments(cls: type) -> dict[str, str]:
    """For each field of a dataclass, the comment beside it or above it."""
    found = dict.fromkeys((field.name for field in dataclasses.fields(cls)), "")
    for owner in filter(dataclasses.is_dataclass, reversed(cls.__mro__)):
        source = textwrap.dedent(inspect.getsource(owner))
        lines = source.splitlines()
        for node in ast.parse(source).body[0].body:
            if isinstance(node, ast.AnnAssign) and (name := ast.unparse(node.target)) in found:
                above = re.search(r"(?:^ *# .*\n)*\Z", "\n".join(lines[: node.lineno - 1]) + "\n", re.MULTILINE)[0]
                beside = lines[node.end_lineno - 1].partition("  # ")[2]
                found[name] = beside or " ".join(re.findall("# (.*)", above)) or found[name]
    return found


def table(header: str, rows: Iterable[Iterable[str]]) -> str:
    lines = [header.split(" | "), ["---"] * len(header.split(" | ")), *rows]
    return "\n".join(f"| {' | '.join(cell.replace('|', '&#124;') for cell in line)} |" for line in lines)


def option_table(options: dict[str, tuple[str, str]], prefix: str = "") -> str:
    rows = ((f"`{prefix}{name}`", f"`{default}`", meaning) for name, (default, meaning) in options.items())
    return table("option | default | meaning and unit", rows)


def field_options(cls: type) -> dict[str, tuple[str, str]]:
    def shown(field: dataclasses.Field[Any]) -> str:
        return BUILT.get(field.name) or re.sub(r'\.0\b|[" ]', "", json.dumps(field.default))

    comments = field_comments(cls)
    return {field.name: (shown(field), comments[field.name]) for field in option_fields(cls)}


def options_page() -> Iterator[str]:
    yield "# Options"
    yield NOTICE
    yield (
        "On the command line, an option is written `NAME=VALUE`, and `null` means none. In Python, it is a keyword "
        "without the prefix: of `load_scenario`, `make_task`, `evaluate`, `train` or a model's `unfold`. The options "
        "of solvers and of a receiver's stages are in the [API reference](api.md)."
    )
    yield "## Scenario"
    yield (
        "A scenario says what is simulated. `scenario=NAME` chooses [a shipped one](../datasets/README.md#scenarios), "
        "`scenario.file=FILE` reads your own, and `scenario.slots=64` changes one option. The defaults are the paper's."
    )
    scenario = field_options(unfolded.Scenario)
    for title, names in SCENARIO_GROUPS.items():
        yield f"### {title}"
        yield option_table({name: scenario.pop(name) for name in names.split()})
    assert not scenario, f"Add {list(scenario)} to SCENARIO_GROUPS."

    yield "## Tasks"
    yield (
        "A task says which frames a model sees and how it is scored. `task.kind=NAME` chooses one, and "
        "`task.snr_db=0` changes one option. `'sweep.snr_db=[0,10]'` evaluates at several values of an option of the "
        "task or of its scenario. Your sweep replaces the experiment's, and `sweep=null` drops that."
    )
    listed: dict[tuple[str, tuple[str, str]], str] = {}
    for kind in definitions.TASKS:
        options = field_options(type(TASKS[kind]))
        shared = [name for name, option in options.items() if listed.setdefault((name, option), kind) != kind]
        shared = shared if len(shared) > 2 else []
        yield f"### `{kind}`"
        yield f"This is {definitions.TASKS[kind]}." + "".join(
            f" It also has {', '.join(f'`{name}`' for name in shared)}, as above." for _ in shared[:1]
        )
        yield option_table({name: option for name, option in options.items() if name not in shared})

    evaluating, training = options_of("evaluate"), options_of("train")
    both = {name: option for name, option in evaluating.items() if training.get(name) == option}
    for title, options in (("Both commands", both), ("unfolded-evaluate", evaluating), ("unfolded-train", training)):
        yield f"## {title}"
        own = {name: option for name, option in options.items() if options is both or name not in both}
        yield option_table({name: (re.sub(r"\$\{now.*", "TIME", value), text) for name, (value, text) in own.items()})


def metrics_page() -> Iterator[str]:
    yield "# Metrics and labels"
    yield NOTICE
    yield "These names appear in `results.csv`, in `plots=[...]` and in the terminal. A name's ending gives its unit."
    yield table("metric | meaning", ((f"`{name}`", text) for name, text in definitions.METRICS.items()))
    yield "## A checkpoint's methods"
    yield "`unfolded-evaluate checkpoint=NAME` compares these. [Fair comparisons](rivals.md) says how they are chosen."
    yield table("label | meaning", ((f"`{name}`", text) for name, text in definitions.RIVALS.items()))
    yield "## Bounds and oracles"
    yield table("label | meaning", ((f"`{name}`", text) for name, text in definitions.REFERENCES.items()))


def sources_page() -> Iterator[str]:
    yield "# Where the results come from"
    yield NOTICE.replace("the source", "sources.yaml")
    yield (
        "Each figure of this manual and each headline result has its rows in one of these files. A `.csv` file is the "
        "command's [`results.csv`](../commands.md#what-an-evaluation-writes), and a `.txt` file is what it printed. "
        "`python docs/generate.py` draws the figures from them. Other tables name their command where they stand."
    )
    sources = read_yaml(DOCS / "results/sources.yaml")
    rows = (
        (f"[{name}]({name})", f"`{entry['command']}`", ", ".join(entry.get("figures", ())))
        for name, entry in sources["files"].items()
    )
    yield table("file | command | figures", rows)
    yield "These pictures show one case and no statistic, so they have no rows."
    yield table("picture | command", ((name, f"`{command}`") for name, command in sources["pictures"].items()))


def pages() -> dict[Path, str]:
    made = {"options.md": options_page, "metrics.md": metrics_page, "results/sources.md": sources_page}
    return {DOCS / name: "\n\n".join(page()) + "\n" for name, page in made.items()}


def figures() -> Iterator[tuple[str, Any]]:
    """By name. sources.yaml gives each one's experiment, metric and axis."""
    for file, entry in read_yaml(DOCS / "results/sources.yaml")["files"].items():
        rows = unfolded.load_results(DOCS / "results" / file) if "figures" in entry else []
        for name, (experiment, metric, axis) in entry.get("figures", {}).items():
            yield name, unfolded.plot_results([row for row in rows if row.experiment == experiment], metric, axis)


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
    for name, figure in figures():
        figure.savefig(DOCS / f"figures/{name}.png")
