"""Plots of one band: its loudest boxes, its mismatch and its sensitivity."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from cwtracks.arrays import Float
from cwtracks.report.style import BLUE, GREY, INK, ORANGE, RED, SERIES, legend, log_y, plain_counts, show_message
from cwtracks.report.text import number
from cwtracks.results.band import BandResult

NO_CANDIDATE = "No box has a candidate."
LEVEL = 0.95  # the detection probability at which depths are quoted


def ranks(axes: Axes, result: BandResult, threshold: float) -> None:
    """Plot each box's loudest z against its rank, with the curve of Gaussian noise and the false-alarm threshold."""
    loudest, boxes, chosen = result.arrays("loudest"), result.band.engine.boxes, result.chosen
    rank, z = loudest["rank"], loudest["z"]
    if not len(z):
        return show_message(axes, NO_CANDIDATE)
    axes.plot(rank, z, color=INK, marker=".", ms=3, lw=1, label="boxes")
    # n noise peaks at random places fill N (1 - exp(-n / N)) of the N boxes. Set that to rank - ½, and solve for n.
    peaks = -boxes.count * np.log1p(-(rank - 0.5) / boxes.count)
    tail = peaks < result.noise_peaks.above(np.zeros(1))  # The guide is drawn only where its z is above 0.
    guide = [result.noise_peaks.z_exceeded_by(n) for n in peaks[tail]]
    axes.plot(rank[tail], guide, "--", color=GREY, label="Gaussian guide")
    axes.axhline(threshold, color=RED, lw=1, ls=":", label="1 % false alarm")
    # These are the edges of the selected ranks. `n_followed` counts the rejected and the selected boxes together.
    first, last = chosen.n_reject + 0.5, min(chosen.n_followed, rank[-1]) + 0.5
    if chosen.n_reject:
        axes.axvspan(0.5, first, color=ORANGE, alpha=0.15, lw=0, label="rejected")
    axes.axvspan(first, last, color=BLUE, alpha=0.15, lw=0, label="selected")
    axes.set(xscale="log", xlim=(0.8, 1.3 * rank[-1] + 1), xlabel="rank of the box", ylabel="loudest $z$ in the box")
    if z[0] > 10 * threshold and z[-1] > 0:
        log_y(axes)
    plain_counts(axes)
    legend(axes)


def sky(axes: Axes, result: BandResult) -> None:
    """Map the loudest z in each patch of the sky."""
    loudest = result.arrays("loudest")
    # `z[alpha, delta]` has a value for each patch, and `alpha` and `delta` are the patches' edges.
    z, alpha, delta = loudest["sky"], loudest["alpha"], loudest["delta"]
    if np.isnan(z).all():
        return show_message(axes, NO_CANDIDATE)
    if z.size == 1:
        where = f"α = {_span(alpha)}, δ = {_span(delta)} rad"
        return show_message(axes, f"The sky searched is a single patch:\n{where}.\nIts loudest $z$ is {z.item():.1f}.")
    edges = []
    for axis, values in ((axes.xaxis, alpha), (axes.yaxis, delta)):
        # A coordinate that the search holds fixed has no width, so it is drawn 1 rad wide, with a single tick.
        fixed = np.ptp(values) == 0
        edges.append(values[0] + np.linspace(-0.5, 0.5, len(values)) if fixed else values)
        if fixed:
            axis.set_ticks(values[:1])
    mesh = axes.pcolormesh(edges[0], edges[1], z.T, cmap="viridis", rasterized=True)
    axes.figure.colorbar(mesh, label="loudest $z$", pad=0.02, aspect=28)
    peak = np.unravel_index(np.nanargmax(z), z.shape)
    x, y = (edge[k : k + 2].mean() for edge, k in zip(edges, peak, strict=True))  # the loudest patch's centre
    axes.plot(x, y, "+", color=RED, ms=8, label="loudest patch")
    axes.set(xlabel="right ascension α (rad)", ylabel="declination δ (rad)")
    legend(axes)


def _span(edges: Float[np.ndarray, " edge"]) -> str:
    """Return the range of these edges as text, or a single number if both ends read the same."""
    return " to ".join(dict.fromkeys(number(edge, ".4f") for edge in edges[[0, -1]]))


def mismatch(axes: Axes, result: BandResult) -> None:
    """Plot the histogram of the mismatch, which is the share of a signal's z that the bank loses, with its fit."""
    trials = result.mismatch()
    values, (shape, scale) = trials.mismatch[np.isfinite(trials.mismatch)], trials.weibull
    if not len(values):
        return show_message(axes, "No trial gave a mismatch.")
    # Zero is an edge, so that no bin mixes the positive trials, to which the Weibull curve is fitted, with the others.
    # There are about 3√n bins for n trials, but from 10 to 40.
    step = max(np.ptp(np.append(values, 0)), 1e-3) / min(40, max(10, 3 * math.sqrt(len(values))))
    edges = step * np.arange(math.floor(min(values.min(), 0) / step), math.floor(max(values.max(), 0) / step) + 2)
    shown = f"{len(values):,}" + (f" of {len(trials.mismatch):,}" if len(values) < len(trials.mismatch) else "")
    label = f"{shown} trials, mean {number(values.mean(), '.2g')}"
    axes.stairs(np.histogram(values, edges)[0], edges, fill=True, color=BLUE, alpha=0.45, label=label)
    if math.isfinite(shape):
        # The curve starts a little above zero, because at zero the density is infinite for a shape below 1.
        x = np.linspace(min(step, scale) / 8, edges[-1], 300) / scale
        # The expected count in a bin is the number of positive trials × the bin's width × the Weibull density.
        counts = (values > 0).sum() * step * shape / scale * x ** (shape - 1) * np.exp(-(x**shape))
        axes.plot(x * scale, counts, color=INK, lw=1.1, label=f"Weibull: shape {shape:.2f}, scale {scale:.2g}")
    else:
        axes.plot([], [], " ", label="too few above zero for a fit")
    axes.axvline(0, color=GREY, lw=0.8)
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set(xlabel="mismatch", ylabel="trials")
    legend(axes, columns=2)


def probability(axes: Axes, result: BandResult) -> None:
    """Plot the detection probability against depth: the estimate, and any injections with their sigmoid fit."""
    chosen = result.chosen
    depths, estimated = result.probability(chosen)
    axes.plot(depths, estimated, color=BLUE, label="estimate")
    axes.axhline(LEVEL, color=GREY, lw=0.8, ls=":")
    depth = result.depth(chosen)
    reached = math.isfinite(depth)
    # The view spans the depths around that at 95 %. If that is never reached, it shows the shallowest ones.
    low, high = (0.65 * depth, 1.45 * depth) if reached else (depths[0], 15 * depths[0])
    if reached:
        axes.plot(depth, LEVEL, "D", color=BLUE, ms=4.5)
    injected = result.injection_counts.get(chosen.n_cand)
    if injected:
        low, high = min(low, 0.95 * injected.depth[0]), max(high, 1.05 * injected.depth[-1])
        share, n = injected.found / injected.total, injected.total
        # The bars are Wilson's 68 % interval, which does not shrink to nothing when every injection is found.
        centre, half = (n * share + 0.5) / (n + 1), np.sqrt(n * share * (1 - share) + 0.25) / (n + 1)
        axes.vlines(injected.depth, centre - half, centre + half, color=INK, lw=1)
        axes.plot(injected.depth, share, "o", color=INK, ms=4, label="injections", zorder=3)
        if math.isfinite(injected.fit.depth):
            fitted = np.append(injected.depth, injected.fit.depth)
            grid = np.linspace(fitted.min(), fitted.max())  # Beyond this range the probability is not a sigmoid.
            axes.plot(grid, injected.fit(grid), color=ORANGE, ls="--", label="sigmoid fit")
            axes.errorbar(injected.fit.depth, LEVEL, xerr=injected.fit.error, fmt="D", color=ORANGE, ms=4.5)
    # The y axis reaches down to the line at 95 %, the estimate at the right edge, and the lowest error bar.
    lowest = min([LEVEL, np.interp(high, depths, estimated), *(centre - half if injected else [])])
    axes.set(xlim=(low, high), ylim=(lowest - 0.03, 1.015))
    axes.set(xlabel="depth (Hz$^{-1/2}$)", ylabel="detection probability")
    axes.yaxis.set_major_formatter(PercentFormatter(xmax=1, decimals=0, symbol=" %"))
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    legend(axes)


def rejection(axes: Axes, result: BandResult) -> None:
    """Plot the depth against N_reject for some values of N_cand, with a dot at the best N_reject of each."""
    if all(math.isnan(choice.depth) for choice in result.listed):
        return show_message(axes, "Too disturbed: no rejection reaches 95 %.")
    # There is at most one curve for each colour, spread evenly over the listed values of N_cand.
    picks = np.unique(np.linspace(0, len(result.listed) - 1, len(SERIES)).round().astype(int))
    most_rejected = 1
    for colour, choice in zip(SERIES, (result.listed[k] for k in picks), strict=False):
        curve = result.arrays(f"rejection/{choice.n_cand}")
        label = f"{choice.n_cand:,}" + (" (never 95 %)" if math.isnan(choice.depth) else "")
        axes.plot(curve["n_reject"], curve["depth"], color=colour, label=rf"$N_\mathrm{{cand}}$ = {label}")
        axes.plot(choice.n_reject, choice.depth, "o", color=colour, ms=5, clip_on=False)
        most_rejected = max(most_rejected, curve["n_reject"].max())
    axes.set_xscale("symlog", linthresh=1, linscale=0.4)
    axes.set(xlim=(0, 1.2 * most_rejected), ylabel="depth at 95 % (Hz$^{-1/2}$)")
    some = f" ({len(picks)} of {len(result.listed)} curves)" if len(picks) < len(result.listed) else ""
    axes.set_xlabel(r"$N_\mathrm{reject}$" + some)
    plain_counts(axes)
    legend(axes)
