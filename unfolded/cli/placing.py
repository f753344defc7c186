"""`walls=`: where the RISs should hang, as a scenario file, with the bound's map before and after."""

import math

import matplotlib
import yaml

from unfolded.cli.launch import Config, given
from unfolded.data.scenarios import change_scenario, describe_scenario
from unfolded.design import place_ris
from unfolded.evaluation.geometry import plain_map
from unfolded.reports import page
from unfolded.reports.figures import STYLE
from unfolded.reports.scenes import bound_map_figure
from unfolded.support.errors import check_choice, plain, require
from unfolded.support.files import as_option, find, refuse_overwrite, shipped, write_text
from unfolded.support.text import naming_lines, read_yaml
from unfolded.system.bound_map import position_bound_map
from unfolded.system.scenario import Scenario
from unfolded.system.simulate import simulate_multi_user

FORMAT_VERSION = 1
# Unless it is given, Eb/N0 is this plus the mean loss of the placement before.
USUAL_EBN0_DB = 10.0


def place(config: Config) -> None:
    path, folder = find("walls", config["walls"], shipped("datasets") / "walls", ".yaml"), config["output_dir"]
    options = read_yaml(path)
    with naming_lines([path]):
        for key in options:
            check_choice("key of a file of walls", key, ("walls", "surfaces", "max_tilt_deg"))
    require("walls" in options, f"{path} must list `walls`, each by two opposite corners.")
    if not config["overwrite"]:
        refuse_overwrite(*(folder / name for name in ("scenario.yaml", "placement.png", "placement.pdf")))
    changes = given(config["scenario"], "scenario")
    before = change_scenario(Scenario(), changes).replace(path_loss="free_space")
    found = place_ris(before, objective=config["objective"], **options)
    ebn0_db = given(config["task"], "task").get("snr_db", None)
    ebn0_db = USUAL_EBN0_DB + _mean_loss_db(before) if ebn0_db is None else ebn0_db

    summary = f"The {config['objective']} bound is {found.gain:.3g} times lower than before."
    text = f"# Format version {FORMAT_VERSION}. {summary}\n{_as_yaml(found.scenario)}"
    write_text(folder / "scenario.yaml", text)
    print(text)
    if all(low < high for low, high in before.user_region[:2]) and before.anchors.can_locate:
        maps = {}
        for title, scenario in (("before", before), ("after", found.scenario)):
            drawn = plain_map(position_bound_map(scenario.replace(phase_design="random"), ebn0_db, frames=10))
            maps[title] = drawn | {"ris": scenario.ris_positions, "bs": scenario.bs_position}
        with matplotlib.rc_context(STYLE):
            page.save_figure(bound_map_figure(maps), folder, "placement")
        print(f"# Maps, at a transmit Eb/N0 of {ebn0_db:g} dB: {folder / 'placement.png'}")
    print(f"# Use it with {as_option('scenario.file', folder / 'scenario.yaml')}")


def _mean_loss_db(scenario: Scenario) -> int:
    lossy, lossless = (
        float(
            simulate_multi_user(scenario.replace(path_loss=kind, slots=8), math.inf, 20)[1]
            .received_power.double()
            .mean()
        )
        for kind in ("free_space", "none")
    )
    return round(10 * math.log10(lossless / lossy))


def _as_yaml(scenario: Scenario) -> str:
    """The fields that differ from the defaults."""
    default = describe_scenario(Scenario())
    fields = {name: x for name, x in describe_scenario(scenario).items() if x != default.get(name)}
    return str(yaml.safe_dump(plain(fields), sort_keys=False, default_flow_style=None, width=100))
