"""A picture of what a channel estimator has learned."""

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure

from unfolded.reports import figures
from unfolded.solvers.sparse.channel import ChannelEstimator
from unfolded.support.errors import require

# Spectra have so many points for each entry of the channel, and are drawn down to so many dB below their peak.
OVERSAMPLING, RANGE_DB = 4, 30


@matplotlib.rc_context(figures.STYLE)
@torch.no_grad()
def plot_prior(model: ChannelEstimator) -> Figure:
    """A `ChannelEstimator`'s power by entry, its atoms, and its spectrum, with the gain of any pilots that it has.

    The spectrum is the Fourier transform along the entries, with one period from -1 to 1. That is the sine of the
    angle for a line at half a wavelength, and the delay for evenly spaced subcarriers. Elsewhere it means neither.
    """
    require(isinstance(model, ChannelEstimator), "plot_prior takes a ChannelEstimator, such as load_model gives.")
    atoms, root = model.prior(torch.zeros((), dtype=torch.complex128, device="cpu"))
    parts = {"sparse part": atoms.numpy()} | ({} if root is None else {"fixed part": root.numpy()})
    figure = figures.StyledFigure(2 * figures.COLUMN_WIDTH, 2.3)
    by_entry, by_atom, by_direction = figure.subplots(1, 3)
    spectra = {label: _spectra(columns) for label, columns in parts.items()}  # each [points, columns]
    places = np.linspace(-1, 1, OVERSAMPLING * len(atoms), endpoint=False)
    *colours, pilot_colour = figures.colours(3)
    for (label, columns), colour in zip(parts.items(), colours, strict=False):
        by_entry.plot(_decibels(np.square(np.abs(columns)).sum(1)), color=colour, label=label)
        by_direction.plot(places, _decibels(spectra[label].sum(1)), color=colour, label=label)
    if model.design is not None:
        gain = _spectra(model.design().numpy(force=True).conj().T).mean(1) * len(atoms)
        by_direction.plot(places, _decibels(gain), color=pilot_colour, label="pilots' gain")
    by_entry.set(xlabel="Entry of the channel", ylabel="Power (dB)")
    by_direction.set(xlabel="Sine or delay", ylabel="Power (dB)")
    figure.legend(*by_direction.get_legend_handles_labels(), loc="outside upper center", ncols=3)

    levels = _decibels(spectra["sparse part"] / spectra["sparse part"].max())
    in_order = levels[:, levels.argmax(0).argsort(kind="stable")]
    image = by_atom.imshow(in_order.T, aspect="auto", origin="lower", extent=(-1, 1, 0, atoms.shape[1]), vmin=-RANGE_DB)
    by_atom.set(xlabel="Sine or delay", ylabel="Atom, in order of its peak")
    by_atom.grid(False)
    figure.colorbar(image, ax=by_atom, label="Power (dB)")
    return figure


def _spectra(columns: np.ndarray) -> np.ndarray:
    """Of each column [N, n], over one period and in order from -1. A white column of unit power gives 1."""
    size = len(columns)
    return np.square(np.abs(np.fft.fftshift(np.fft.fft(columns, OVERSAMPLING * size, axis=0), 0))) / size


def _decibels(power: np.ndarray) -> np.ndarray:
    # Rounded, so that the axis of a flat curve does not show its rounding errors.
    return (10 * np.log10(np.maximum(power, 1e-6 * power.max() + 1e-300))).round(3)
