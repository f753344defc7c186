"""An array of elements as one value: its responses, slopes, search grid and visible directions.

A source's *angles* (u, v) are the cosines between the two index axes and the direction toward it. A spherical wave adds
a third coordinate, its *nearness*: the array's radius over the source's distance.
"""

import functools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from unfolded.support.tensors import constant, indices

Shape = tuple[int, int]

# The paper's arrays: indices run toward -y and -z, so they face +x, and elements are half a wavelength apart.
PAPER_AXES = ((0.0, -1.0, 0.0), (0.0, 0.0, -1.0))
PAPER_SPACING = 0.5
# An invisible direction counts as grazing, at this squared cosine to the normal.
GRAZING = 1e-4
# Up to this many elements along an axis, a matrix product is faster than an FFT of mostly zeros.
LARGEST_BY_PRODUCT = 24


def phasor(phase: Tensor) -> Tensor:
    return torch.complex(phase.cos(), phase.sin())


class Array:
    """One rectangular array, or a stack of them. Element n = n_1 N_2 + n_2, and a line has shape (N, 1).

    The stack's axes broadcast against the inputs' leading axes, and index like NumPy's: R RISs take angles [..., R, 2],
    and `ris[:, None]` takes [..., R, P, 2]. Where sizes differ, N is the largest, and the others end in zeros.

    Args:
        centre: [..., 3], in metres.
        shape: elements along each index axis, [2] or [..., 2].
        axes: the orthogonal unit vectors [..., 2, 3] along which the indices run. The array faces their cross product.
        spacing: in wavelengths; one, [2] or [..., 2].
        wavelength: in metres, if waves are spherical.
    """

    def __init__(
        self,
        centre: ArrayLike,
        shape: ArrayLike,
        axes: ArrayLike | None = None,
        spacing: ArrayLike | None = None,
        wavelength: float | None = None,
    ) -> None:
        self.centre = np.asarray(centre, float)
        stack = self.centre.shape[:-1]
        self.shape = np.broadcast_to(np.asarray(shape, int), (*stack, 2))
        self.axes = np.broadcast_to(np.asarray(PAPER_AXES if axes is None else axes, float), (*stack, 2, 3))
        self.spacing = np.broadcast_to(np.asarray(PAPER_SPACING if spacing is None else spacing, float), (*stack, 2))
        self.wavelength = wavelength
        self.box: Shape = (int(self.shape[..., 0].max()), int(self.shape[..., 1].max()))  # holds any of the stack
        self.elements = int(self.shape.prod(-1).max())
        self._fills_box = bool((self.shape == self.box).all())
        self._memory: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_memory": {}}

    def __len__(self) -> int:
        return len(self.centre)

    def __getitem__(self, index: Any) -> "Array":
        return self.remember(repr(index), lambda: self._part(index, self.wavelength))

    def repeated(self, count: int) -> "Array":
        """The whole stack, `count` times over."""
        order = np.tile(np.arange(len(self)), count)
        return self.remember(("repeated", count), lambda: self._part(order, self.wavelength))

    def as_stack(self, wavelength: float | None) -> "Array":
        """One array as a stack of one, for waves that are spherical if there is a `wavelength`."""
        fields = (self.centre[None], self.shape, self.axes, self.spacing, wavelength)
        return self.remember(("stack", wavelength), lambda: Array(*fields))

    def joined(self, other: "Array") -> "Array":
        """This stack, and then one `other` array."""
        names = ("centre", "shape", "axes", "spacing")
        centre, shape, axes, spacing = (np.concatenate([vars(self)[x], vars(other)[x][None]]) for x in names)
        return Array(centre, shape, axes, spacing, self.wavelength)

    def for_plane_waves(self) -> "Array":
        return self.remember("plane", lambda: self._part(slice(None), None))

    def _part(self, index: Any, wavelength: float | None) -> "Array":
        part = Array(self.centre[index], self.shape[index], self.axes[index], self.spacing[index], wavelength)
        part.box, part.elements, part._fills_box = self.box, self.elements, self._fills_box
        return part

    def remember(self, key: Any, compute: Callable[[], Any]) -> Any:
        """What depends on the geometry alone is computed, and sent to a device, once."""
        if key not in self._memory:
            with torch.inference_mode(False):
                self._memory[key] = compute()
        return self._memory[key]

    def tensor(self, name: str, like: Tensor) -> Tensor:
        """An attribute, at the precision and on the device of `like`."""
        return self.remember((name, like.dtype.to_real(), like.device), lambda: constant(getattr(self, name), like))

    @property
    def coordinates(self) -> int:
        """How many describe a source: its two angles, and its nearness if waves are spherical."""
        return 2 if self.wavelength is None else 3

    @property
    def angle_count(self) -> int:
        """A base station that is a line along its first axis has only that angle."""
        return 1 if self.box[1] == 1 else 2

    @cached_property
    def frame(self) -> np.ndarray:
        """The two index axes and the normal [..., 3, 3]."""
        return np.concatenate([self.axes, np.cross(self.axes[..., :1, :], self.axes[..., 1:, :])], -2)

    @cached_property
    def is_as_in_paper(self) -> bool:
        """Whether its centre is all that it takes to turn angles into rays."""
        return bool((self.axes == PAPER_AXES).all()) and self.wavelength is None and not self.is_ambiguous

    @cached_property
    def is_ambiguous(self) -> bool:
        """Whether visible directions can share a response: on a line's cone, or in grating lobes."""
        return bool(((self.shape == 1) | (self.spacing > 0.5)).any())

    @property
    def can_locate(self) -> bool:
        """It takes three coordinates: two RISs' angles, those of three lines, or one RIS's with a spherical wave."""
        return int(self.senses.sum()) >= 3

    @cached_property
    def senses(self) -> np.ndarray:
        """1 for each coordinate that the response depends on, else 0 [..., J]."""
        return np.concatenate([self.shape > 1, self.shape.prod(-1, keepdims=True) > 2], -1)[..., : self.coordinates] * 1

    @cached_property
    def present(self) -> np.ndarray:
        """1 for an element and 0 for padding [..., N]."""
        return (np.arange(self.elements) < self.shape.prod(-1, keepdims=True)) * 1.0

    @cached_property
    def offsets(self) -> np.ndarray:
        """Of each element from the centre, along each axis, in wavelengths [..., 2, N]."""
        indices = np.stack(np.divmod(np.arange(self.elements), self.shape[..., 1:]), -2)
        return (indices - (self.shape[..., None] - 1) / 2) * self.spacing[..., None] * self.present[..., None, :]

    @cached_property
    def radius(self) -> np.ndarray:
        """From the centre to a corner, in wavelengths [..., 1]."""
        return np.maximum(np.linalg.norm((self.shape - 1) / 2 * self.spacing, axis=-1, keepdims=True), 0.25)

    @cached_property
    def period(self) -> np.ndarray:
        """The shift of each angle [..., 2] that leaves a plane wave's response as it was."""
        return 1 / self.spacing

    @cached_property
    def beamwidth(self) -> np.ndarray:
        """From a beam's peak to its first null, in each coordinate [..., J]."""
        return np.concatenate([self.period / self.shape, 2 / self.radius], -1)[..., : self.coordinates]

    @cached_property
    def slope_power(self) -> np.ndarray:
        """The mean of (d phase / d coordinate)^2 over the elements [..., J], for a far source on the normal."""
        bend = np.square(self.offsets).sum(-2, keepdims=True) / (2 * self.radius[..., None])
        slopes = 2 * math.pi * np.concatenate([self.offsets, bend], -2)[..., : self.coordinates, :]
        return np.square(slopes).sum(-1) / self.shape.prod(-1, keepdims=True)

    def response(self, source: Tensor, centred: bool = True, scale: Tensor | None = None) -> Tensor:
        """sqrt(N) b_N(u, v): coordinates [..., J] to [..., N], or to [..., S, N] on subcarriers of that `scale` [S].

        Referring phases to the centre decouples an angle from its gain. The paper refers them to element 0.
        """
        if scale is not None:
            phase = 2 * math.pi * self._lead(source)[0][..., None, :] * scale[:, None]
            values = phasor(phase if centred else phase + self.centre_phase(source)[..., None, None])
            return values if self._fills_box else values * self.tensor("present", source)[..., None, :]
        if source.shape[-1] == 3 or not self._fills_box:
            values = phasor(2 * math.pi * self._lead(source)[0]) * self.tensor("present", source)
            return values if centred else values * phasor(self.centre_phase(source))[..., None]
        lines, step = [], 2 * math.pi * self.tensor("spacing", source)
        for axis, size in enumerate(self.box[: source.shape[-1]]):
            index = torch.arange(size, dtype=source.dtype, device=source.device) - centred * (size - 1) / 2
            lines.append(phasor(source[..., axis, None] * (step[..., axis, None] * index)))
        return lines[0] if len(lines) == 1 else (lines[0][..., :, None] * lines[1][..., None, :]).flatten(-2)

    def sloped_response(self, source: Tensor, scale: Tensor | None = None) -> Tensor:
        """The centred response, and then its derivative in each coordinate: [..., 1 + J, N] or [..., 1 + J, S, N]."""
        response, slopes = self.response(source, scale=scale), self.tensor("offsets", source)
        if source.shape[-1] == 3:
            lead, stretch = (x[..., None, :] for x in self._lead(source))
            bend = (lead.square() - slopes.square().sum(-2, keepdim=True)) / self.tensor("radius", source)[..., None]
            slopes = torch.cat([slopes / stretch, bend / (2 * stretch)], -2)
        slopes, axis = 2j * math.pi * slopes[..., : source.shape[-1], :], -2
        if scale is not None:
            slopes, axis = slopes[..., None, :] * scale[:, None], -3
        return torch.cat([response.unsqueeze(axis), slopes * response.unsqueeze(axis)], axis)

    def _lead(self, source: Tensor) -> tuple[Tensor, Tensor]:
        """How many wavelengths nearer than the centre each element is [..., N], and its distance over the centre's."""
        offsets = self.tensor("offsets", source)
        along = (source[..., :2, None] * offsets).sum(-2)
        if source.shape[-1] < 3:
            return along, torch.ones_like(along)
        curvature = source[..., 2:] / self.tensor("radius", source)
        shortening = 2 * along - curvature * offsets.square().sum(-2)
        stretch = (1 - curvature * shortening).clamp_min(1e-4).sqrt()
        # In this form the difference of two distances loses no digits, however far the source is.
        return shortening / (1 + stretch), stretch

    def centre_phase(self, source: Tensor) -> Tensor:
        """Of a plane wave at the centre, relative to element 0 [...]."""
        corner = self.tensor("offsets", source)[..., : source.shape[-1], 0]
        return -2 * math.pi * (source[..., :2] * corner).sum(-1)

    def wrap(self, angles: Tensor) -> Tensor:
        """The angles [..., 1 or 2] nearest the normal that have the same response."""
        period = self.tensor("period", angles)[..., : angles.shape[-1]]
        return angles - period * (angles / period).round()

    def is_visible(self, angles: Tensor, margin: float = 0.0) -> Tensor:
        """[...]: whether `angles` [..., 2] are a direction, to within `margin` beamwidths."""
        widths = self.tensor("beamwidth", angles) * self.tensor("senses", angles)
        return angles.norm(dim=-1) <= 1 + margin * widths[..., :2].amax(-1)

    @staticmethod
    def nearest_visible(angles: Tensor) -> Tensor:
        length = angles.square().sum(-1, keepdim=True).clamp_min(1).sqrt()
        # Slightly inside, so that rounding cannot put it outside again.
        return torch.where(length > 1, angles / (length * (1 + 1e-6)), angles)

    def grid(self, oversampling: float) -> Shape:
        """The size of a search grid with `oversampling` points per element along each axis."""
        first, second = (math.ceil(size * oversampling - 1e-9) if size > 1 else 1 for size in self.box)
        return first, second

    def grid_angles(self, grid: Shape, like: Tensor) -> Tensor:
        """The angles [..., G, 2] of a grid that covers one period evenly, in the order of an FFT's bins."""

        def compute() -> Tensor:
            turns = [torch.fft.fftfreq(size, dtype=like.dtype.to_real(), device=like.device) for size in grid]
            scale = self.tensor("period", like) * self.tensor("senses", like)[..., :2]
            return torch.cartesian_prod(*turns) * scale[..., None, :]

        return self.remember(("grid", grid, like.dtype.to_real(), like.device), compute)

    def analyse(self, values: Tensor, grid: Shape) -> Tensor:
        """b(u, v)^H values at every point of `grid_angles`, with phases from element 0: [..., N] to [..., G]."""
        if max(self.box) > LARGEST_BY_PRODUCT:
            return torch.fft.fft2(self._boxed(values), s=grid).flatten(-2)
        first, second = (constant(_fourier(size, points), values) for size, points in zip(self.box, grid, strict=True))
        return ((self._boxed(values.to(first.dtype)).mT @ first).mT @ second).flatten(-2)

    def tabulate(self, values: Tensor, grid: Shape) -> Tensor:
        """b(u, v)^T values, for many columns at once: [..., N, X] to [..., G, X], with phases from element 0."""
        first, second = (constant(_fourier(*sizes).conj().T, values) for sizes in zip(self.box, grid, strict=True))
        boxed = self._boxed(values.movedim(-1, 0)).movedim(0, -1)
        return (first @ (second @ boxed).flatten(-2)).reshape(*values.shape[:-2], -1, values.shape[-1])

    def quadratic_form(self, gram: Tensor, grid: Shape) -> Tensor:
        """b(u, v)^H gram b(u, v) at every point of `grid_angles`: [..., N, N] to [..., G]."""
        boxed = self._boxed(self._boxed(gram.movedim(-2, 0)).movedim((0, -2, -1), (-1, 0, 1)))  # [N1, N2, ..., N1, N2]
        by_axis = boxed.movedim((0, 1), (-3, -1)).flatten(-4, -3).flatten(-2)  # [..., N1 N1, N2 N2]
        first, second = (constant(_fourier(size, points), gram) for size, points in zip(self.box, grid, strict=True))
        first, second = ((x[:, None] * x.conj()).flatten(0, 1) for x in (first, second))
        return (first.mT @ (by_axis @ second)).real.flatten(-2)

    def _boxed(self, values: Tensor) -> Tensor:
        """[..., N] to [..., *box]."""
        if not self._fills_box:
            rows, columns = np.divmod(np.arange(math.prod(self.box)), self.box[1])
            inside = (rows < self.shape[..., :1]) & (columns < self.shape[..., 1:])
            values = _picked(values, rows * self.shape[..., 1:] + columns, inside)
        return values.unflatten(-1, self.box)

    def synthesise(self, coefficients: Tensor, grid: Shape) -> Tensor:
        """The adjoint of `analyse`: [..., G] to [..., N]."""
        values = torch.fft.ifft2(coefficients.unflatten(-1, grid), norm="forward")
        values = values[..., : self.box[0], : self.box[1]].flatten(-2)
        if self._fills_box:
            return values
        rows, columns = np.divmod(np.arange(self.elements), self.shape[..., 1:])
        return _picked(values, rows * self.box[1] + columns, self.present > 0)

    def angles_along(self, directions: Tensor) -> Tensor:
        """Of a source that lies along the unit vectors `directions` [..., 3]."""
        return (self.tensor("axes", directions) * directions[..., None, :]).sum(-1)

    def direction(self, angles: Tensor) -> Tensor:
        """The unit vector [..., 3] toward a source in front."""
        depth = (1 - angles[..., :2].square().sum(-1, keepdim=True)).clamp_min(GRAZING).sqrt()
        return (torch.cat([angles[..., :2], depth], -1)[..., None] * self.tensor("frame", angles)).sum(-2)

    def faces(self, directions: Tensor) -> Tensor:
        """[...]: whether `directions` [..., 3] point to its front."""
        return (self.tensor("frame", directions)[..., 2, :] * directions).sum(-1) > 0

    def toward(self, points: Tensor) -> Tensor:
        """The vector from the centre to `points` [..., 3]."""
        return points - self.tensor("centre", points)

    def sight(self, points: Tensor) -> Tensor:
        """The coordinates [..., J] of sources at `points` [..., 3]."""
        offset = self.toward(points)
        distance = offset.norm(dim=-1, keepdim=True)
        angles = self.angles_along(offset / distance)
        if self.wavelength is None:
            return angles
        return torch.cat([angles, self.wavelength * self.tensor("radius", points) / distance], -1)

    def sight_slopes(self, points: Tensor) -> Tensor:
        """d sight / d point [..., J, 3]."""
        offset, source = self.toward(points)[..., None, :], self.sight(points)[..., None]
        distance = offset.norm(dim=-1, keepdim=True)
        axes = torch.nn.functional.pad(self.tensor("axes", points), (0, 0, 0, self.coordinates - 2))
        return (axes - source * offset / distance) / distance


@functools.lru_cache(maxsize=16)
def shared_array(centre: Any, shape: Any, axes: Any, spacing: Any, wavelength: float | None = None) -> Array:
    """From tuples. Batch after batch then has the same `Array`, and with it all that it remembers."""
    return Array(centre, shape, axes, spacing, wavelength)


def at_points(points: Tensor, chosen: Tensor) -> Tensor:
    """The angles [..., R, 2] of the grid points numbered `chosen` [..., R], among each RIS's `points` [R, G, 2]."""
    return points[torch.arange(len(points), device=points.device), chosen]


@functools.cache
def _fourier(size: int, points: int) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(np.arange(size), np.arange(points)) / points)


def _picked(values: Tensor, index: np.ndarray, valid: np.ndarray) -> Tensor:
    """`values` at `index` along the last axis, and zero where not `valid`."""
    place = indices(index * valid, values).expand(*values.shape[:-1], -1)
    return values.gather(-1, place) * constant(valid, values)
