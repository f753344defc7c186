"""Codebooks that are learned or designed, and that the transmitter then sends."""

import itertools

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

from tests.helpers import jiggle
from unfolded import (
    InputError,
    LearnedCodebook,
    ScmaEpa,
    ScmaMl,
    ScmaMpa,
    design_codebook,
    evaluate,
    load_codebook,
    load_model,
    load_scenario,
    make_task,
    save_codebook,
    save_model,
    train,
)
from unfolded.design.codebook import union_bound
from unfolded.support.errors import Notice
from unfolded.training.checkpoints import read_checkpoint

TRIANGLE = {"graph": [[0, 1], [0, 2], [1, 2]], "codewords": 4}
IRREGULAR = {"graph": [[0, 1], [0], [1], [1, 0]], "codewords": 2}
SHORT = {"steps": 3, "batch_size": 1, "validation_frames": 2, "tuning_steps": 0}
pytestmark = pytest.mark.filterwarnings("error:.*(another codebook|transmitter does not)")


def small_task(**options):
    return make_task("scma", **{"codebook": TRIANGLE, "blocks": 16, "snr_db": 6, "fading": "none"} | options)


def energies(codebook):
    return (np.abs(np.asarray(codebook)) ** 2).sum(-1).mean(-1)


@pytest.mark.parametrize("fading", ["none", "rayleigh"])
@pytest.mark.parametrize("graph", [TRIANGLE, IRREGULAR], ids=["triangle", "irregular"])
def test_the_union_bound_is_the_sum_over_all_pairs(graph, fading):
    codebook, noise_var = small_task(codebook=graph).codebook, 0.1
    users, words, _ = codebook.shape
    sent = np.array(list(itertools.product(range(words), repeat=users)))
    differences = codebook[range(users), sent][:, None] - codebook[range(users), sent]  # [pair, pair, K, S]
    wrong_bits = np.vectorize(int.bit_count)((sent[:, None] ^ sent).astype(object)).sum(-1)
    h = np.random.default_rng(0).normal(0, 0.5**0.5, (300, users, 2 * codebook.shape[2])).view(complex)
    distances = np.linalg.norm(np.einsum("abks,nks->nabs", differences, h if fading != "none" else h[:1] ** 0), axis=-1)
    expected = (wrong_bits * stats.norm.sf(distances / np.sqrt(2 * noise_var))).sum(-1).mean() / np.log2(len(sent))
    found = union_bound(torch.tensor(codebook), noise_var, fading)
    assert found == pytest.approx(expected, rel=0.02 if fading == "none" else 0.15)


def test_the_classical_design_of_a_lone_user_is_gray_qpsk():
    codebook = design_codebook(small_task(codebook={"graph": [[0]]}).codebook, snr_db=8, starts=1)
    assert union_bound(torch.tensor(codebook), 0.5 / 10**0.8, "none") == pytest.approx(
        stats.norm.sf(12.62**0.5), rel=0.02
    )
    assert energies(codebook) == pytest.approx(1)


def test_a_bound_too_large_to_sum_is_refused():
    graph = {"graph": list(itertools.combinations(range(5), 2))}
    with pytest.raises(InputError, match="Train a LearnedCodebook"):
        design_codebook(small_task(codebook=graph).codebook)


def test_training_a_codebook_lowers_its_bound_and_keeps_graph_and_energy(tmp_path):
    task = small_task(blocks=256)
    model = ScmaMpa(task.codebook, 2, design=LearnedCodebook(task.codebook))
    learned = load_model(train(model, task, tmp_path, **SHORT | {"steps": 40, "network_learning_rate": 0.04})).design()
    before, after = (union_bound(torch.as_tensor(x), 0.125, "none") for x in (task.codebook, learned))
    assert after < before / 3 and np.array_equal(learned != 0, task.codebook != 0)
    assert energies(learned) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("decoder", [ScmaMpa, ScmaEpa, ScmaMl])
def test_the_gradient_of_a_design_goes_through_transmitter_and_decoder(decoder):
    task = small_task(codebook=IRREGULAR, blocks=4, fading="rayleigh", saturation=2, channel_error_db=-10, snr_db=0)
    model = decoder(task.codebook, design=LearnedCodebook(task.codebook).double())

    def loss():
        batch = task.suited_to(model).frames([0], dtype=torch.complex128)
        return task.loss(model(*batch.inputs), batch.truth).sum()

    entries, before = model.design.entries, loss()
    move = 1e-7 * torch.randn(entries.shape, generator=torch.Generator().manual_seed(0))
    expected = (torch.autograd.grad(before, entries)[0] * move).sum()
    entries.data += move
    assert (loss() - before).item() == pytest.approx(expected.item(), rel=1e-3)


@pytest.mark.parametrize("has_design", [False, True], ids=["a parameter", "a design"])
def test_the_model_and_all_its_rivals_decode_what_is_sent(has_design, tmp_path):
    task = small_task()
    start = small_task(codebook=TRIANGLE | {"seed": int(has_design)}).codebook
    model = (
        ScmaMpa(start, 2, design=LearnedCodebook(start))
        if has_design
        else ScmaMpa(nn.Parameter(torch.tensor(start)), 2)
    )
    options = SHORT | {"network_learning_rate": 0.05, "tuning_steps": 2}
    checkpoint = read_checkpoint(train(model, task, tmp_path / "run", **options))
    methods = {"learned": checkpoint.learned(), **checkpoint.rivals()}
    rows = evaluate(methods, task.replace(snr_db=50, fading="rayleigh"), tmp_path / "out", trials=2)
    assert len(methods) > 2 and {row.estimate for row in rows if row.metric == "ber"} == {0}


def test_an_antipodal_design_starts_at_huaweis_codebook_and_keeps_its_symmetry():
    design = LearnedCodebook(load_codebook(), antipodal=True)
    np.testing.assert_allclose(design().detach(), load_codebook(), atol=1e-4)
    words = jiggle(design, 0.3)().detach()
    assert torch.equal(words[:, 0], -words[:, 3]) and energies(words) == pytest.approx(1, abs=1e-5)


def test_only_training_frames_keep_their_hardest_blocks():
    every = make_task("scma", blocks=400, snr_db=14, channel_error_db=-30)
    selected, decoder = every.replace(blocks=50, hardest_of=8), ScmaMpa(every.codebook, 5)

    def errors(task, split):
        batch = task.frames(range(2), split=split)
        return task.score(batch, decoder(*batch.inputs))["bit_errors"].tolist()

    assert errors(selected, "train") == errors(every, "train") != [0, 0]
    for split in ("validation", "test"):
        assert torch.equal(*(x.frames([0], split=split).inputs[0] for x in (selected, every.replace(blocks=50))))


def test_a_codebook_gains_nothing_by_growing():
    task = small_task()
    usual, grown = (ScmaMpa(nn.Parameter(size * torch.tensor(task.codebook))) for size in (1, 5))
    torch.testing.assert_close(*(model(*task.suited_to(model).frames([0]).inputs).llr for model in (usual, grown)))


class Normalised(nn.Module):
    def __init__(self, codebook):
        super().__init__()
        self.words = nn.Parameter(torch.tensor(codebook))

    def forward(self):
        words = self.words * (self.words != 0)
        return words / words.abs().square().sum(-1).mean().sqrt()


class Plain(nn.Module):
    """Hands a decoder its codebook in one of several ways."""

    def __init__(self, codebook, way, name):
        super().__init__()
        self.way, self.name = way, name
        setattr(self, name, Normalised(codebook))
        self.decoder = ScmaMpa(codebook, 2)

    def forward(self, *inputs):
        words = getattr(self, self.name)()
        if self.way in ("assigned", "lent"):
            self.decoder.codebook = words
        elif self.way == "kept":
            self.decoder = ScmaMpa(words, 2)
        result = (ScmaMpa(words, 2) if self.way == "passing" else self.decoder)(*inputs)
        if self.way == "lent":
            self.decoder.codebook = None
        return result


@pytest.mark.parametrize("way", ["passing", "assigned", "lent", "kept"])
def test_a_plain_module_with_a_design_is_trained_saved_and_loaded(way, tmp_path):
    task = small_task()
    model = Plain(task.codebook, way, "design")
    loaded = load_model(train(model, task, tmp_path / "run", **SHORT))
    again = load_model(save_model(model, tmp_path / "again.pt"))
    assert not np.allclose(loaded.design(), task.codebook)
    llrs = [each(*task.suited_to(each).frames([0]).inputs).llr for each in (model, loaded, again)]
    torch.testing.assert_close(llrs[1:], llrs[:1] * 2, rtol=1e-3, atol=1e-3)


def test_a_plain_module_without_a_design_is_told_what_to_do(tmp_path):
    task = small_task()
    with pytest.warns(Notice) as notices:
        train(Plain(task.codebook, "passing", "words"), task, tmp_path, **SHORT)
    assert all(any(text in str(x.message) for x in notices) for text in ("does not learn", "another codebook"))


def test_a_parametrized_decoder_is_told_what_to_do(tmp_path):
    model = ScmaMpa(nn.Parameter(torch.tensor(load_codebook())))
    nn.utils.parametrize.register_parametrization(model, "codebook", nn.Identity())
    with pytest.raises(InputError, match="Give it a `design`"):
        save_model(model, tmp_path)


def test_a_mismatched_decoder_is_scored_but_not_in_silence(tmp_path):
    task, other = small_task(), small_task(codebook=TRIANGLE | {"seed": 1}).codebook
    with pytest.warns(Notice, match="another codebook"):
        evaluate({"a function": lambda *inputs: ScmaEpa(other)(*inputs)}, task, tmp_path, trials=2)


def test_a_design_must_keep_to_the_decoders_graph():
    task = small_task()
    with pytest.raises(InputError, match="Keep those entries at zero"):
        ScmaMpa(task.codebook, design=LearnedCodebook(task.codebook + 1))(*task.frames([0]).inputs)
    with pytest.raises(InputError, match=r"tensor \[3, 4, 3\]"):
        ScmaMpa(task.codebook, design=LearnedCodebook(load_codebook()))(*task.frames([0]).inputs)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("graph", [IRREGULAR, {"graph": [[0, 1], [0, 1]], "codewords": 2}, {"graph": [[0]]}], ids=str)
def test_a_saved_codebook_is_a_scenarios(graph, suffix, tmp_path):
    words = LearnedCodebook(small_task(codebook=graph).codebook)()
    path = save_codebook(tmp_path / f"mine{suffix}", words)
    np.testing.assert_allclose(load_scenario(codebook=path).codebook, words.detach(), atol=1e-6)
    with pytest.raises(InputError, match="exists"):
        save_codebook(path, words)


@pytest.mark.parametrize(
    "options", [{}, {"graph": [[0], []]}, {"graph": [[-1]]}, TRIANGLE | {"codewords": 6}, {"a": 1}]
)
def test_a_bad_graph_is_named(options):
    with pytest.raises(InputError, match=r"task\.codebook"):
        small_task(codebook=options)
