"""`cwtracks inspect`: a first look at SFTs or strain, as a summary in words and a spectrogram with its gaps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cwtracks.arrays import Complex, Float, Integer, Shaped
from cwtracks.atomic import atomic_path
from cwtracks.config.data import StrainConfig
from cwtracks.data.gps import to_utc
from cwtracks.data.median import WING
from cwtracks.data.patterns import find_files
from cwtracks.data.screening import faults, is_sound, median_psd, uneven_weights
from cwtracks.data.segments import typical_overlap, union
from cwtracks.data.sft.catalogue import open_catalogue, usable
from cwtracks.data.sfts import REPEAT_BINS
from cwtracks.data.spectrogram import raw_power
from cwtracks.data.strain.files import read_pieces, strain_format
from cwtracks.errors import InputError
from cwtracks.sources.strain import Strain
from cwtracks.units import DAY

COLUMNS, ROWS = 500, 400  # the most cells of the spectrogram in time and in frequency
# About so many SFT bins are read for each column of the spectrogram, so that even large data take only seconds.
BINS_PER_COLUMN = 40_000

Times = Shaped[np.ndarray, "_"]  # GPS seconds
Edges = Float[np.ndarray, "_"]  # of the cells in frequency, in Hz


@dataclass(frozen=True)
class Transforms:
    """A common interface to SFT files and to strain, as Fourier transforms that can be read a few at a time."""

    heading: list[str]  # the first lines of the summary
    tsft: float
    starts: dict[str, Times]  # of each detector's transforms
    segments: dict[str, Shaped[np.ndarray, "_ 2"]]  # the start and the end of each detector's unbroken stretches
    bins: range  # the frequency bins to show
    per_column: int  # how many transforms are read for a column of the picture
    read: Callable[[str, Times], Shaped[np.ndarray, "sft bin"]]  # gives a detector's transforms with these starts


@dataclass(frozen=True)
class DetectorSummary:
    """One detector's spectrogram, and what was found in the transforms that were read for it."""

    asd: Float[np.ndarray, "frequency time"]  # in 1/√Hz, and NaN in gaps
    level: float  # the median noise, in 1/√Hz
    n_read: int  # the number of transforms that were read
    n_bad: int  # how many of them had NaN or only zeros
    faults: dict[str, Times]  # by reason, the starts of the transforms that a search would leave out
    sound_psd: Float[np.ndarray, " sft"]  # the noise PSD of each transform that a search would keep


def inspect(
    patterns: list[str], plot: Path, fmin: float | None = None, fmax: float | None = None, channels: Sequence[str] = ()
) -> str:
    """Draw the files' spectrogram to `plot`, between `fmin` and `fmax` Hz if given, and return a summary."""
    files = find_files(patterns, "inspect")
    transforms = _from_strain(files, channels, fmin, fmax) if strain_format(files[0]) else _from_sfts(files, fmin, fmax)
    start = min(segments[0, 0] for segments in transforms.segments.values())
    end = max(segments[-1, 1] for segments in transforms.segments.values())
    # No column is shorter than an SFT, or unbroken data would show gaps.
    times = np.linspace(start, end, int(np.clip((end - start) // transforms.tsft, 1, COLUMNS)) + 1)
    # A range of more than two octaves gets a logarithmic frequency axis.
    broad = transforms.bins.stop > 4 * transforms.bins.start > 0
    spaced = (np.geomspace if broad else np.linspace)(transforms.bins.start, transforms.bins.stop, ROWS + 1)
    edges = np.unique(np.rint(spaced).astype(int))
    summaries = {name: _summarise(transforms, name, times, edges) for name in transforms.starts}
    # Bin k is centred on k / Tsft, so its lower edge lies half a bin below that.
    _draw(summaries, times, (edges - 0.5) / transforms.tsft, broad, Path(plot))

    unit, seconds = _time_unit(end - start)
    lines = [
        *transforms.heading,
        f"span      GPS {start:.0f} to {end:.0f}, {(end - start) / seconds:.4g} {unit} from {to_utc(start)} UTC",
        f"noise     median from {_hertz([(transforms.bins.start, transforms.bins.stop)], transforms.tsft)}",
    ]
    for name, summary in summaries.items():
        segments = transforms.segments[name]
        of_read = f"of the {summary.n_read:,} transforms read"
        line = f"{name:9} duty {np.diff(segments).sum() / (end - start):.1%}, gaps {len(segments) - 1:,}, "
        line += f"noise {summary.level:.3g} /√Hz"
        if summary.n_bad:
            line += f"; NaN or zero in {summary.n_bad:,} {of_read}"
        lines.append(line)
        for reason, starts in summary.faults.items():
            when = f"between GPS {starts[0]:.0f} and {starts[-1] + transforms.tsft:.0f}"
            lines.append(f"{name:9} {reason} in {len(starts):,} {of_read}, {when}; a search leaves such data out")
    sound = {name: summary.sound_psd for name, summary in summaries.items() if len(summary.sound_psd)}
    # In a few bins the levels would scatter so widely by chance that any weights would look uneven.
    if len(transforms.bins) >= WING and (uneven := uneven_weights(sound)):
        lines.append(f"warning   {uneven}; check their calibration")
    return "\n".join([*lines, f"plot      {plot}"])


def _hertz(bins: Sequence[tuple[int, int]], tsft: float) -> str:
    """Return ranges of bins as text in Hz."""
    return ", ".join(f"{low / tsft:.10g} to {high / tsft:.10g} Hz" for low, high in bins)


def _time_unit(span: float) -> tuple[str, int]:
    """Return the name of the unit that suits a `span` in seconds, and the unit's length in seconds."""
    return ("days", DAY) if span > 3 * DAY else ("hours", 3600) if span > 7200 else ("seconds", 1)


def _choose_bins(bins: Sequence[tuple[int, int]], tsft: float, fmin: float | None, fmax: float | None) -> range:
    """Return the bins from `fmin` to `fmax`, which must lie in one of the data's ranges of `bins`.

    A limit that is not given is the end of the range that holds the other. With neither, the lowest range is taken.
    """
    wanted_bin = (fmin or fmax or 0) * tsft
    low, high = next(((first, stop) for first, stop in bins if wanted_bin <= stop), bins[-1])
    chosen = range(low if fmin is None else round(fmin * tsft), high if fmax is None else round(fmax * tsft))
    if not low <= chosen.start < chosen.stop <= high:
        raise InputError(f"Choose fmin below fmax, both within {_hertz(bins, tsft)}, which the data cover.")
    return chosen


def _from_sfts(files: list[Path], fmin: float | None, fmax: float | None) -> Transforms:
    """Return the files' SFTs between `fmin` and `fmax` Hz. Only their headers are read so far."""
    whole = open_catalogue(files)
    tsft, bins = whole.tsft, _choose_bins(whole.bins, whole.tsft, fmin, fmax)
    inside = whole.within(bins.start, len(bins))
    starts = inside.starts()

    def read(name: str, times: Times) -> Complex[np.ndarray, "sft bin"]:
        return inside.at(name, times).read(bins.start, len(bins))[1]  # the data, without the blocks' headers

    heading = [
        f"files     {len(files):,}",
        f"SFTs      {', '.join(f'{len(times):,} from {name}' for name, times in starts.items())}",
        f"Tsft      {tsft:g} s, overlap {typical_overlap(starts, tsft):.0%}",
        f"window    {whole.window or 'not recorded: state it in data.window'}",
        f"band      {_hertz(whole.bins, tsft)}",
    ]
    segments = {name: union(np.column_stack([times, times + tsft])) for name, times in starts.items()}
    return Transforms(heading, tsft, starts, segments, bins, per_column=max(BINS_PER_COLUMN // len(bins), 1), read=read)


def _from_strain(files: list[Path], channels: Sequence[str], fmin: float | None, fmax: float | None) -> Transforms:
    """Return short Fourier transforms of strain files, which are computed only when they are read."""
    # The first file's length is a guide to how long a transform the data can take: a sixteenth of it, from 1 to 8 s.
    piece = read_pieces(files[:1], channels)[0]
    tsft = int(np.clip((piece.end - piece.start) // 16, 1, 8))
    settings = {"files": files, "channel": channels or None, "tsft": tsft, "overlap": 0, "window": "hann"}
    strain = Strain(StrainConfig.model_validate(settings), files=files)
    bins = _choose_bins(strain.bins, tsft, fmin, fmax)
    sft_makers = {name: strain.sft_maker(name) for name in strain.pieces}

    def read(name: str, times: Times) -> Shaped[np.ndarray, "sft bin"]:
        rows = (sft_makers[name](int(time)) for time in times)
        # Where no transform can be made, a row of zeros stands in, and is later counted as bad.
        return np.array([np.zeros(len(bins)) if row is None else row[bins.start : bins.stop] for row in rows])

    # The strain itself has no window. Only the transforms for this picture have one.
    sources = (f"{group[0].channel or name} at {group[0].rate} Hz" for name, group in strain.pieces.items())
    heading = [
        f"files     {len(files):,}",
        f"strain    {', '.join(sources)}",
        f"window    none; drawn from Hann-windowed transforms of {tsft} s",
        f"band      {_hertz(strain.bins, tsft)}",
    ]
    # The band ends at half the sample rate, but the strain may be calibrated, and so valid, only in a part of it.
    if (valid := strain.valid_bins()[0]) != strain.bins[0]:
        heading.append(f"valid     {_hertz([valid], tsft)}")
    segments = {name: sft_maker.segments for name, sft_maker in sft_makers.items()}
    return Transforms(heading, tsft, strain.starts(), segments, bins, per_column=1, read=read)


def _summarise(transforms: Transforms, name: str, times: Times, edges: Integer[np.ndarray, " edge"]) -> DetectorSummary:
    """Read a sample of one detector's transforms, and average their power in cells of time and frequency.

    The cells are bounded by `times` and by the bin numbers `edges`.
    """
    starts = transforms.starts[name]
    # Column k holds the transforms from bounds[k] up to bounds[k + 1], by their middle times. Empty columns stay NaN.
    bounds = np.searchsorted(starts + transforms.tsft / 2, times)
    asd = np.full((len(edges) - 1, len(times) - 1), np.nan)
    # For each usable transform, keep its noise level, its start, and its top bins, by which repeats are recognised.
    levels, good_starts, top_bins, n_read = [], [], [], 0
    for column in np.flatnonzero(np.diff(bounds)):
        inside = starts[bounds[column] : bounds[column + 1]]
        inside = inside[:: math.ceil(len(inside) / transforms.per_column)]
        data = transforms.read(name, inside)
        good, n_read = usable(data), n_read + len(data)
        if good.any():
            # The one-sided PSD is 2 |x̃|² / Tsft. `reduceat` sums it over the bins of each cell.
            psd = 2 * raw_power(data[good]).mean(axis=0) / transforms.tsft
            asd[:, column] = np.sqrt(np.add.reduceat(psd, edges[:-1] - edges[0]) / np.diff(edges))
            levels.append(median_psd(data[good], transforms.tsft))
            good_starts.append(inside[good])
            top_bins.append(data[good, -REPEAT_BINS:])
    if not levels:
        return DetectorSummary(asd, math.nan, n_read, n_bad=n_read, faults={}, sound_psd=np.empty(0))
    psd, starts = np.concatenate(levels), np.concatenate(good_starts)
    masks = faults(psd, starts, np.concatenate(top_bins))
    faulty = {reason: starts[mask] for reason, mask in masks.items() if mask.any()}
    return DetectorSummary(asd, math.sqrt(np.median(psd)), n_read, n_read - len(psd), faulty, psd[is_sound(masks)])


def _draw(summaries: dict[str, DetectorSummary], times: Times, hertz: Edges, broad: bool, plot: Path) -> None:
    """Save a panel for each detector. `times` and `hertz` are the cells' edges, and `broad` asks for a log axis."""
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    figure = Figure(figsize=(10, 1 + 2.6 * len(summaries)), layout="constrained")
    if plot.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{plot}: is not the name of a picture. End it in .png, .pdf or .svg.")
    axes = figure.subplots(len(summaries), sharex=True, squeeze=False)[:, 0]
    values = np.concatenate([summary.asd[summary.asd > 0] for summary in summaries.values()])
    # Percentiles set the colour scale, so that a few loud lines do not flatten it. With no data any scale serves.
    norm = LogNorm(*(np.percentile(values, [1, 99.7]) if len(values) else (1e-24, 1e-22)))
    unit, seconds = _time_unit(times[-1] - times[0])
    for axis, (name, summary) in zip(axes, summaries.items(), strict=True):
        mesh = axis.pcolormesh((times - times[0]) / seconds, hertz, summary.asd, norm=norm, rasterized=True)
        axis.ticklabel_format(useOffset=False)
        axis.set(title=name, ylabel="frequency (Hz)", facecolor="0.85", yscale="log" if broad else "linear")
    axes[-1].set_xlabel(f"{unit} from {to_utc(times[0])} UTC")
    figure.colorbar(mesh, ax=list(axes), label="amplitude spectral density (1/√Hz)", extend="both")
    figure.legend(handles=[Patch(color="0.85", label="no usable data")], loc="outside upper right", frameon=False)
    with atomic_path(plot) as temporary:
        figure.savefig(temporary, dpi=130)
