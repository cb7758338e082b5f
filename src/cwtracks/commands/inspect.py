"""A first look at SFTs or strain: a summary in words, and a spectrogram with its gaps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cwtracks.atomic import atomic_path
from cwtracks.config.data import StrainConfig
from cwtracks.data.gps import to_utc
from cwtracks.data.median import WING
from cwtracks.data.patterns import find_files
from cwtracks.data.screening import REPEAT_BINS, faults, is_sound, median_psd, uneven_weights
from cwtracks.data.segments import typical_overlap, union
from cwtracks.data.sft.catalogue import open_catalogue, usable
from cwtracks.data.spectrogram import raw_power
from cwtracks.data.strain.files import read_pieces, strain_format
from cwtracks.errors import InputError
from cwtracks.sources.strain import Strain
from cwtracks.units import DAY

COLUMNS, ROWS = 500, 400
# Only a sample of large data is read, so that a look takes seconds.
BINS_PER_COLUMN = 40_000


@dataclass(frozen=True)
class View:
    """SFTs or strain, seen as transforms that can be read a few at a time."""

    heading: list[str]
    tsft: float
    starts: dict[str, np.ndarray]
    segments: dict[str, np.ndarray]
    bins: range
    per_column: int  # how many transforms are read for a column of the picture
    read: Callable[[str, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Picture:
    asd: np.ndarray  # [frequency, time], NaN in gaps
    level: float
    n_read: int
    n_bad: int
    faults: dict[str, np.ndarray]  # by reason, the starts of the transforms that a search would leave out
    sound_psd: np.ndarray  # of the others


def inspect(
    patterns: list[str],
    plot: Path,
    fmin: float | None = None,
    fmax: float | None = None,
    channels: Sequence[str] = (),
) -> str:
    """Summarise the files and draw them to `plot`, between `fmin` and `fmax` Hz if those are given."""
    files = find_files(patterns, "inspect")
    view = _strain_view(files, channels, fmin, fmax) if strain_format(files[0]) else _sft_view(files, fmin, fmax)
    start = min(segments[0, 0] for segments in view.segments.values())
    end = max(segments[-1, 1] for segments in view.segments.values())
    # No column is shorter than an SFT, or unbroken data would show gaps.
    times = np.linspace(start, end, int(np.clip((end - start) // view.tsft, 1, COLUMNS)) + 1)
    broad = view.bins.stop > 4 * view.bins.start > 0
    spaced = (np.geomspace if broad else np.linspace)(view.bins.start, view.bins.stop, ROWS + 1)
    edges = np.unique(np.rint(spaced).astype(int))
    pictures = {name: _picture(view, name, times, edges) for name in view.starts}
    _draw(pictures, times, (edges - 0.5) / view.tsft, broad, Path(plot))

    unit, seconds = _time_unit(end - start)
    lines = [
        *view.heading,
        f"span      GPS {start:.0f} to {end:.0f}, {(end - start) / seconds:.4g} {unit} from {to_utc(start)} UTC",
        f"noise     median from {_hertz([(view.bins.start, view.bins.stop)], view.tsft)}",
    ]
    for name, picture in pictures.items():
        segments = view.segments[name]
        line = f"{name:9} duty {np.diff(segments).sum() / (end - start):.1%}, gaps {len(segments) - 1:,}, "
        line += f"noise {picture.level:.3g} /√Hz"
        if picture.n_bad:
            line += f"; NaN or zero in {picture.n_bad:,} of the {picture.n_read:,} transforms read"
        lines.append(line)
        lines += [
            f"{name:9} {reason} in {len(starts):,} of the {picture.n_read:,} transforms read, between GPS "
            f"{starts[0]:.0f} and {starts[-1] + view.tsft:.0f}; a search leaves such data out"
            for reason, starts in picture.faults.items()
            if len(starts)
        ]
    sound = {name: picture.sound_psd for name, picture in pictures.items() if len(picture.sound_psd)}
    # In a few bins the levels would scatter so widely by chance that any weights would look uneven.
    if len(view.bins) >= WING and (uneven := uneven_weights(sound)):
        lines.append(f"warning   {uneven}; check their calibration")
    return "\n".join([*lines, f"plot      {plot}"])


def _hertz(bins: Sequence[tuple[int, int]], tsft: float) -> str:
    return ", ".join(f"{low / tsft:.10g} to {high / tsft:.10g} Hz" for low, high in bins)


def _time_unit(span: float) -> tuple[str, int]:
    return ("days", DAY) if span > 3 * DAY else ("hours", 3600) if span > 7200 else ("seconds", 1)


def _choose_bins(bins: Sequence[tuple[int, int]], tsft: float, fmin: float | None, fmax: float | None) -> range:
    """By default the whole of the lowest range, or of the one that holds the frequency given."""
    hint = (fmin or fmax or 0) * tsft
    low, high = next((each for each in bins if hint <= each[1]), bins[-1])
    chosen = range(low if fmin is None else round(fmin * tsft), high if fmax is None else round(fmax * tsft))
    if not low <= chosen.start < chosen.stop <= high:
        raise InputError(f"Choose fmin below fmax, both within {_hertz(bins, tsft)}, which the data cover.")
    return chosen


def _sft_view(files: list[Path], fmin: float | None, fmax: float | None) -> View:
    whole = open_catalogue(files)
    tsft, bins = whole.tsft, _choose_bins(whole.bins, whole.tsft, fmin, fmax)
    inside = whole.within(bins.start, len(bins))
    starts = inside.starts()

    def read(name: str, times: np.ndarray) -> np.ndarray:
        return inside.at(name, times).read(bins.start, len(bins))[1]

    heading = [
        f"files     {len(files):,}",
        f"SFTs      {', '.join(f'{len(times):,} from {name}' for name, times in starts.items())}",
        f"Tsft      {tsft:g} s, overlap {typical_overlap(starts, tsft):.0%}",
        f"window    {whole.window or 'not recorded: state it in data.window'}",
        f"band      {_hertz(whole.bins, tsft)}",
    ]
    segments = {name: union(np.column_stack([times, times + tsft])) for name, times in starts.items()}
    return View(heading, tsft, starts, segments, bins, max(BINS_PER_COLUMN // len(bins), 1), read)


def _strain_view(files: list[Path], channels: Sequence[str], fmin: float | None, fmax: float | None) -> View:
    # The first file's length is a guide to how long a transform the data can take.
    piece = read_pieces(files[:1], channels)[0]
    tsft = int(np.clip((piece.end - piece.start) // 16, 1, 8))
    settings = {"files": files, "channel": channels or None, "tsft": tsft, "overlap": 0, "window": "hann"}
    strain = Strain(StrainConfig.model_validate(settings), files=files)
    bins = _choose_bins(strain.bins, tsft, fmin, fmax)
    transformers = {name: strain.transformer(name) for name in strain.pieces}

    def read(name: str, times: np.ndarray) -> np.ndarray:
        rows = (transformers[name](int(time)) for time in times)
        return np.array([np.zeros(len(bins)) if row is None else row[bins.start : bins.stop] for row in rows])

    sources = (f"{group[0].channel or name} at {group[0].rate} Hz" for name, group in strain.pieces.items())
    heading = [
        f"files     {len(files):,}",
        f"strain    {', '.join(sources)}",
        f"window    none; drawn from Hann-windowed transforms of {tsft} s",
        f"band      {_hertz(strain.bins, tsft)}",
    ]
    if (valid := strain.valid_bins()[0]) != strain.bins[0]:
        heading.append(f"valid     {_hertz([valid], tsft)}")
    segments = {name: transformer.segments for name, transformer in transformers.items()}
    return View(heading, tsft, strain.starts(), segments, bins, 1, read)


def _picture(view: View, name: str, times: np.ndarray, edges: np.ndarray) -> Picture:
    starts = view.starts[name]
    bounds = np.searchsorted(starts + view.tsft / 2, times)
    asd, levels, read, heads, n_read = np.full((len(edges) - 1, len(times) - 1), np.nan), [], [], [], 0
    for column in np.flatnonzero(np.diff(bounds)):
        inside = starts[bounds[column] : bounds[column + 1]]
        inside = inside[:: math.ceil(len(inside) / view.per_column)]
        data = view.read(name, inside)
        good, n_read = usable(data), n_read + len(data)
        if good.any():
            psd = 2 * raw_power(data[good]).mean(axis=0) / view.tsft
            asd[:, column] = np.sqrt(np.add.reduceat(psd, edges[:-1] - edges[0]) / np.diff(edges))
            levels.append(median_psd(data[good], view.tsft))
            read.append(inside[good])
            heads.append(data[good, -REPEAT_BINS:])
    if not levels:
        return Picture(asd, math.nan, n_read, n_read, {}, np.empty(0))
    psd, starts = np.concatenate(levels), np.concatenate(read)
    masks = faults(psd, starts, np.concatenate(heads))
    faulty = {reason: starts[mask] for reason, mask in masks.items()}
    return Picture(asd, math.sqrt(np.median(psd)), n_read, n_read - len(psd), faulty, psd[is_sound(masks)])


def _draw(pictures: dict[str, Picture], times: np.ndarray, hertz: np.ndarray, broad: bool, plot: Path) -> None:
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    figure = Figure(figsize=(10, 1 + 2.6 * len(pictures)), layout="constrained")
    if plot.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{plot}: is not the name of a picture. End it in .png, .pdf or .svg.")
    axes = figure.subplots(len(pictures), sharex=True, squeeze=False)[:, 0]
    values = np.concatenate([picture.asd[picture.asd > 0] for picture in pictures.values()])
    norm = LogNorm(*(np.percentile(values, [1, 99.7]) if len(values) else (1e-24, 1e-22)))
    unit, seconds = _time_unit(times[-1] - times[0])
    for axis, (name, picture) in zip(axes, pictures.items(), strict=True):
        mesh = axis.pcolormesh((times - times[0]) / seconds, hertz, picture.asd, norm=norm, rasterized=True)
        axis.ticklabel_format(useOffset=False)
        axis.set(title=name, ylabel="frequency (Hz)", facecolor="0.85", yscale="log" if broad else "linear")
    axes[-1].set_xlabel(f"{unit} from {to_utc(times[0])} UTC")
    figure.colorbar(mesh, ax=list(axes), label="amplitude spectral density (1/√Hz)", extend="both")
    figure.legend(handles=[Patch(color="0.85", label="no usable data")], loc="outside upper right", frameon=False)
    with atomic_path(plot) as temporary:
        figure.savefig(temporary, dpi=130)
