"""`train.py`: unfold the model of an experiment and train it."""

from unfolded.cli.launch import Config, configured_task, given, launch, refuse_unread
from unfolded.errors import check_choice, check_flag, require

READ = (
    *("experiment", "task", "scenario", "sweep", "model", "baseline", "unfold", "trainer"),
    *("seed", "precision", "device", "output_dir", "resume", "overwrite"),
)


def run(config: Config, keys: list[str]) -> None:
    from unfolded.training.run import is_first_process, train

    refuse_unread(keys, READ, "on training")
    require(config["model"] is not None, f"experiment={config['experiment']} has no model to train. See --help.")
    task, unfolding = configured_task(config), given(config["unfold"], "unfold")
    for name in unfolding:
        check_choice("unfold option", name, ("tied", "hidden"))
    path = train(
        task.build_model(config["model"]).unfold(**unfolding),
        task,
        str(config["output_dir"]),
        baseline=None if config["baseline"] is None else task.build_model(config["baseline"]),
        sweep=given(config["sweep"], "sweep"),
        seed=config["seed"],
        precision=config["precision"],
        device=config["device"],
        resume=check_flag("resume", config["resume"]),
        overwrite=check_flag("overwrite", config["overwrite"]),
        **given(config["trainer"], "trainer"),
    )
    if is_first_process():
        print(f"TensorBoard: {path.parent / 'tensorboard'}\nCheckpoint: {path}")


def main() -> None:
    launch("train", run)
