"""`train.py`: unfold the model of an experiment and train it, or fine-tune a checkpoint."""

from unfolded.cli.captures import capture_precision, recorded_task
from unfolded.cli.launch import Config, configured_task, given, refuse_unread
from unfolded.errors import check_choice, check_flag, require
from unfolded.solvers.component import build
from unfolded.training.checkpoints import read_checkpoint

ALWAYS_READ = (
    *("experiment", "checkpoint", "input", "task", "scenario", "sweep", "trainer"),
    *("seed", "precision", "device", "output_dir", "resume", "overwrite"),
)


def run(config: Config, keys: list[str]) -> None:
    from unfolded.training.run import is_first_process, train

    trainer, sweep, precision = (
        given(config["trainer"], "trainer"),
        given(config["sweep"], "sweep"),
        config["precision"],
    )
    if config["checkpoint"] is None:
        refuse_unread(keys, (*ALWAYS_READ, "model", "baseline", "unfold"), "on training")
        require(
            config["model"] is not None and "kind" in given(config["task"], "task"),
            "Say what to train: experiment=NAME for one that has a model, or checkpoint=NAME_OR_PATH to fine-tune.",
        )
        task, unfolding = configured_task(config), given(config["unfold"], "unfold")
        for name in unfolding:
            check_choice("unfold option", name, ("tied", "hidden"))
        model = task.build_model(config["model"]).unfold(**unfolding)
        baseline = None if config["baseline"] is None else task.build_model(config["baseline"])
    else:
        refuse_unread(keys, ALWAYS_READ, "on fine-tuning a checkpoint")
        start = read_checkpoint(str(config["checkpoint"]))
        task, model, sweep = configured_task(config, start.make_task()), start.learned(), sweep or start.sweep
        baseline = None if start.baseline is None else build(start.baseline)
        if config["experiment"] is None:
            # How gradients flow through this model was settled when it was trained.
            inherited = [name for name in ("frozen", "detach_every", "layer_decay") if f"trainer.{name}" not in keys]
            trainer |= {name: start.training["settings"][name] for name in inherited}
    if config["input"] is not None:
        require(
            not any(key.startswith(("task", "trainer.vary")) for key in keys),
            "A capture's frames are fixed. Leave out task and trainer.vary.",
        )
        task = recorded = recorded_task(config, task)
        require(
            not recorded.truth.is_empty, "Training needs true_positions, true_bits or true_ris_bs_channel in input."
        )
        trainer, precision = trainer | {"vary": {}}, capture_precision(config, keys)

    path = train(
        model,
        task,
        str(config["output_dir"]),
        baseline=baseline,
        sweep=sweep,
        seed=config["seed"],
        precision=precision,
        device=config["device"],
        resume=check_flag("resume", config["resume"]),
        overwrite=check_flag("overwrite", config["overwrite"]),
        **trainer,
    )
    if is_first_process():
        print(f"TensorBoard: {path.parent / 'tensorboard'}\nCheckpoint: {path}")
