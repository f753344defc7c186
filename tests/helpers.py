"""Small problems that many tests share."""

import csv
import dataclasses

import torch

from unfolded import (
    Amp,
    Fista,
    LearnedLikelihood,
    SblEm,
    Scenario,
    ScmaEpa,
    ScmaMpa,
    UampSbl,
    Vamp,
    make_receiver,
    make_task,
)

SMALL = {"ris_shape": (4, 4), "antennas": 8}
DISTURBED = {"direct_path_db": 5, "frequency_offset": 0.3}
WIDE = {"subcarriers": 8, "subcarrier_spacing": 2e6}
SMALL_GRID = {"grid": (3, 3, 3), "max_paths": 6, "iterations": 2}


def receiver(preset, kind, **options):
    small = {"acquire": SMALL_GRID} if (preset, kind) == ("paper", "fixed_site") else {}
    return make_receiver(preset, kind, **(small | options))


def _sparse(**options):
    return make_task(
        "sparse", **{"rows": 12, "columns": 20, "density": 0.2, "snr_db": 25, "frames_per_matrix": 1} | options
    )


def _link(kind, slots, **site):
    return make_task(kind, slots=slots, snr_db=10, **SMALL | site)


# name -> (model of a given depth, task)
CASES = {
    "sbl_em": (lambda n: SblEm(n, 1e-5, prune=0.01, prune_softness=1.0), _sparse(is_complex=True, noise_known=True)),
    "sbl_em_tall": (lambda n: SblEm(n, 1e-5), _sparse(rows=24)),
    "uamp_sbl": (lambda n: UampSbl(n, 1e-5), _sparse()),
    "uamp_sbl_complex": (lambda n: UampSbl(n, 1e-5, rate=1e-6), _sparse(is_complex=True, rows=24)),
    "sbl_em_joint": (lambda n: SblEm(n, 1e-5, joint=True), _sparse(is_complex=True, snapshots=3)),
    "uamp_sbl_joint": (lambda n: UampSbl(n, 1e-5, joint=True), _sparse(snapshots=3)),
    "lista": (lambda n: Fista(n, 1e-5, analytic=True, learned=torch.ones(12, 20), support=0.5), _sparse()),
    "amp": (lambda n: Amp(n, 1e-5, joint=True), _sparse(is_complex=True, snapshots=3)),
    "vamp": (lambda n: Vamp(n, 1e-5), _sparse(is_complex=True)),
    "scma_mpa": (lambda n: ScmaMpa(Scenario().codebook, n, 1e-3), make_task("scma", blocks=2, snr_db=4, diversity=2)),
    "scma_epa": (lambda n: ScmaEpa(Scenario().codebook, n, 1e-3), make_task("scma", blocks=2, snr_db=4, diversity=2)),
    "scma_learned_likelihood": (
        lambda n: ScmaMpa(Scenario().codebook, n, 1e-3, max_log=True, likelihood=LearnedLikelihood(3)),
        make_task("scma", blocks=2, snr_db=4, diversity=2),
    ),
    "paper_multi_user": (lambda n: receiver("paper", "multi_user", iterations=n), _link("multi_user", 40)),
    "paper_multi_user_short": (lambda n: receiver("paper", "multi_user", iterations=n), _link("multi_user", 4)),
    "paper_links": (
        lambda n: receiver("paper", "multi_user", iterations=n, acquire={"factorisation": "links"}),
        _link("multi_user", 40),
    ),
    "refined_multi_user": (
        lambda n: receiver("refined", "multi_user", iterations=n, reflections={"iterations": 1}),
        _link("multi_user", 36),
    ),
    "refined_short": (lambda n: receiver("refined", "multi_user", iterations=n), _link("multi_user", 8)),
    "refined_real_site": (
        lambda n: receiver("refined", "multi_user", iterations=n, reflections=None),
        _link("multi_user", 36, scenario="room", phase_design="steered", ris_shape=(6, 6), **DISTURBED),
    ),
    "refined_disturbed_site": (
        lambda n: receiver("refined", "fixed_site", iterations=n),
        _link("fixed_site", 48, **DISTURBED),
    ),
    "refined_disturbed_wide_band": (
        lambda n: receiver("refined", "multi_user", iterations=n, reflections={"iterations": 1}),
        _link("multi_user", 8, **WIDE, **DISTURBED, bs_anchor=True, direct_paths=1),
    ),
    "refined_disturbed_wide_site": (
        lambda n: receiver("refined", "fixed_site", iterations=n),
        _link("fixed_site", 24, **WIDE, direct_path_db=5),
    ),
    "paper_fixed_site": (lambda n: receiver("paper", "fixed_site", iterations=n), _link("fixed_site", 32)),
    "paper_without_duplicates": (
        lambda n: receiver("paper", "fixed_site", iterations=n, refine={"overlap": 0.2}),
        _link("fixed_site", 32),
    ),
    "refined_fixed_site": (lambda n: receiver("refined", "fixed_site", iterations=n), _link("fixed_site", 48)),
}


def scores(task, model, frames):
    batch = task.frames(range(frames))
    return {name: x.double() for name, x in task.score(batch, model(*batch.inputs)).items()}


def results(folder):
    with open(f"{folder}/results.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def outputs(result):
    """The public tensors of a result, by name."""
    values = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    return {name: x for name, x in values.items() if isinstance(x, torch.Tensor)}


def headline(result):
    return next(getattr(result, name) for name in ("mean", "angles", "ris_bs_channel", "llr") if hasattr(result, name))


def jiggle(model, size=0.05):
    """Moves every parameter off its classical value."""
    generator = torch.Generator().manual_seed(1)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += size * torch.randn(parameter.shape, generator=generator)
    return model
