"""The usual slips in a capture, each as the change that undoes it."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from unfolded.support.tensors import indices
from unfolded.system.frames import MultiUserObservation, Observation

MAX_LAG = 6
# Up to this many bands or RISs, every order is tried.
FEW = 4
Change = Callable[[Any], Any]


@dataclass(frozen=True)
class Slip:
    cause: str
    text: str  # what is wrong, and the fix
    undo: Change
    only_moves: bool = False  # it changes where the arrays hang, and not the angles that they measure


def _channel_name(seen: Observation) -> str:
    return "ris_bs_channel" if isinstance(seen, MultiUserObservation) else "site_ris_channel"


def _and(names: tuple[str, ...]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def _picked(seen: Observation, names: tuple[str, ...], axis: str, order: Any) -> Observation:
    """With the entries `order` along the named `axis` of these arrays."""
    changes = {}
    for name in names:
        array, place = getattr(seen, name), seen.layout()[name].index(axis)
        is_shared = isinstance(array, np.ndarray)
        changes[name] = array.take(order, place) if is_shared else array.index_select(place, indices(order, array))
    return seen.replace(**changes)


def with_slots(seen: Observation, count: int, starts: dict[str, int] | None = None) -> Observation:
    """`count` slots of every array, from the first on unless `starts` says otherwise."""
    timed = {name: axes.index("T") for name, axes in seen.layout().items() if "T" in axes}
    arrays = {name: x for name in timed if (x := getattr(seen, name)) is not None}
    starts = starts or {}
    return seen.replace(**{name: x.narrow(timed[name], starts.get(name, 0), count) for name, x in arrays.items()})


def _conjugated(seen: Observation, names: tuple[str, ...]) -> Observation:
    arrays = {name: getattr(seen, name).conj() for name in names}
    return seen.replace(**{name: x.resolve_conj() if isinstance(x, torch.Tensor) else x for name, x in arrays.items()})


def _conjugates(seen: Observation) -> Iterator[Slip]:
    every = ("y", _channel_name(seen), "ris_phases", "pilots", *["codebook"] * isinstance(seen, MultiUserObservation))
    names = [name for name in every if np.iscomplex(torch.as_tensor(getattr(seen, name)).numpy(force=True)).any()]
    for some in (some for count in range(len(names)) for some in itertools.combinations(names, count + 1)):
        swapped = " Swapped I and Q do that to y." * ("y" in some)
        text = f"{_and(some)} {'is' if len(some) == 1 else 'are'} conjugated.{swapped} Give the complex conjugate."
        yield Slip("conjugate", text, partial(_conjugated, names=some))


def _realigned(seen: Observation, name: str, lag: int) -> Observation:
    others = dict.fromkeys(("y", "ris_phases", "pilots", "prior_llr"), max(-lag, 0))
    return with_slots(seen, seen.y.shape[1] - abs(lag), others | {name: max(lag, 0)})


def _lags(seen: Observation) -> Iterator[Slip]:
    for size, name, sign in itertools.product(
        range(1, min(MAX_LAG, seen.y.shape[1] // 3) + 1), ("y", "ris_phases", "pilots"), (1, -1)
    ):
        way, ends = ("late", ("first", "last")) if sign > 0 else ("early", ("last", "first"))
        slots = f"{size} slot{'s' * (size > 1)}"
        fix = f"Drop its {ends[0]} {slots}, and the other arrays' {ends[1]}."
        text = f"{name} is {slots} {way}: a lag of {sign * size}. {fix}"
        yield Slip("lag", text, partial(_realigned, name=name, lag=sign * size))


def _orders(count: int) -> list[list[int]]:
    """Other than the one given: all of them, or for many the reverse and an FFT's shifts."""
    plain = np.arange(count)
    some = (plain[::-1], np.fft.fftshift(plain), np.fft.ifftshift(plain))
    orders = itertools.permutations(range(count)) if count <= FEW else (tuple(x.tolist()) for x in some)
    return [list(order) for order in dict.fromkeys(orders) if order != tuple(range(count))]


def _reordered(seen: Observation, names: tuple[str, ...], axis: str, noun: str, count: int) -> Iterator[Slip]:
    for order in _orders(count):
        shown = str(order) if count <= 2 * FEW else f"[{order[0]}, {order[1]}, ..., {order[-1]}]"
        text = (
            f"The order of the {noun} in {_and(names)} differs from the other arrays'. Take them in the order {shown}."
        )
        yield Slip(f"order of {noun}", text, partial(_picked, names=names, axis=axis, order=order))


def _element_orders(shape: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """In words, and as the stored place of each element of an RIS of this `shape`."""
    first, second = shape.tolist()
    numberings = {"": np.arange(first * second).reshape(first, second)}
    numberings["column-major, as MATLAB's (:) gives"] = np.arange(first * second).reshape(second, first).T
    snake = numberings[""].copy()
    snake[1::2] = snake[1::2, ::-1]
    flips = {"": (), "reversed along the first axis": (0,), "reversed along the second axis": (1,), "reversed": (0, 1)}
    for (flip, axes), (numbering, places) in itertools.product(flips.items(), numberings.items()):
        yield ", and ".join(filter(None, (numbering, flip))), np.flip(places, axes).ravel()
    yield "a serpentine, with every second row reversed", snake.ravel()


def _renumbered(seen: Observation, names: tuple[str, ...], orders: np.ndarray) -> Observation:
    """With the elements `orders` [R, N] of each RIS."""
    changes = {}
    for name in names:
        array = getattr(seen, name)
        changes[name] = array.take_along_dim(
            indices(orders, array).view(1, len(orders), *[1] * (array.ndim - 3), -1), -1
        )
    return seen.replace(**changes)


def _elements(seen: Observation, names: tuple[str, ...], alone: bool) -> Iterator[Slip]:
    """Of all RISs together, and if `alone` of each by itself too."""
    ris = seen.ris
    plain, tried = np.tile(np.arange(ris.elements), (len(ris), 1)), set()
    groups = [range(len(ris)), *([number] for number in range(len(ris) * (alone and len(ris) > 1)))]
    for group in groups:
        for choices in zip(*(_element_orders(ris.shape[number]) for number in group), strict=True):
            orders, (words, _) = plain.copy(), choices[0]
            for number, (_, places) in zip(group, choices, strict=True):
                orders[number, : len(places)] = places
            if orders.tobytes() in tried or (orders == plain).all():
                continue
            tried.add(orders.tobytes())
            whose = "" if len(group) == len(ris) else f" of RIS {group[0]}"
            other = ", or change ris_axes to match" * (len(names) > 1)
            text = (
                f"The element order{whose} in {_and(names)} is {words}. Number the elements n = n_1 N_2 + n_2{other}."
            )
            yield Slip("order of elements", text, partial(_renumbered, names=names, orders=orders))


def _permuted_axes(seen: Observation, order: tuple[int, ...], signs: np.ndarray) -> Observation:
    places = {
        name: x[..., order] * signs
        for name in ("ris_positions", "bs_position")
        if (x := getattr(seen, name)) is not None
    }
    return seen.replace(**places)


def _coordinates(seen: Observation) -> Iterator[Slip]:
    changes = [(order, np.ones(3)) for order in list(itertools.permutations(range(3)))[1:]]
    for order, signs in (*changes, *(((0, 1, 2), 1 - 2 * axis) for axis in np.eye(3))):
        named = ", ".join("-" * bool(sign < 0) + "xyz"[axis] for axis, sign in zip(order, signs, strict=True))
        text = f"The axes of ris_positions are not those of ris_axes. Give each position as [{named}]."
        yield Slip("order of axes", text, partial(_permuted_axes, order=order, signs=signs))


def slips_of_the_signal(seen: Observation) -> Iterator[Slip]:
    """Those that leave y unexplained, with the simpler first."""
    channel, surfaces = _channel_name(seen), len(seen.ris)
    yield from _conjugates(seen)
    yield from _lags(seen)
    if seen.y.ndim == 4:
        for name in ("y", "pilots", channel, "frequencies"):
            if getattr(seen, name) is not None and "S" in seen.layout()[name]:
                yield from _reordered(seen, (name,), "S", "bands", seen.y.shape[2])
    yield from _reordered(seen, ("y",), "M", "antennas", seen.y.shape[-1])
    for name in (channel, "ris_phases"):
        yield from _reordered(seen, (name,), "R", "RISs", surfaces)
        yield from _elements(seen, (name,), alone=False)
    # Unless an RIS is square, another order in both arrays is no plane wave any more.
    yield from _elements(seen, (channel, "ris_phases"), alone=False)


def slips_of_the_geometry(seen: Observation) -> Iterator[Slip]:
    """Those under which y is explained, but by rays that do not meet."""
    yield from _elements(seen, (_channel_name(seen), "ris_phases"), alone=True)
    for slip in (*_reordered(seen, ("ris_positions",), "R", "RISs", len(seen.ris)), *_coordinates(seen)):
        yield replace(slip, only_moves=True)
    if seen.frequencies is not None:
        yield from _reordered(seen, ("frequencies",), "S", "bands", len(seen.frequencies))
