"""HDF5 files as gwpy writes them: a dataset for each series, with its start in `x0` and its step in `dx`."""

from collections.abc import Sequence
from typing import Any

from cwtracks.data.strain import frames
from cwtracks.errors import InputError


def describe(file: Any, wanted: Sequence[str]) -> list[dict[str, Any]]:
    """Return the detector, the times, the rate and the flags of each strain series in an open HDF5 file."""
    series: dict[str, Any] = {}

    def collect_series(path: str, item: Any) -> None:
        """Add the item to `series` if it is a dataset that is evenly sampled in time, and not a group or a spectrum."""
        if hasattr(item, "dtype") and {"x0", "dx"} <= set(item.attrs) and item.attrs.get("xunit", "s") == "s":
            name = str(item.attrs.get("channel") or item.attrs.get("name") or path)
            if name in series:
                raise InputError(f"holds several series named {name}. Write each to a file of its own.")
            series[name] = item

    file.visititems(collect_series)
    if not series:
        raise InputError(
            "is neither in GWOSC's layout, which has meta/Detector and strain/Strain with Xstart and Xspacing, nor "
            "an evenly sampled TimeSeries from gwpy. Use one of those, or frame files."
        )
    found = []
    for channel in frames.choose_channels(list(series), wanted):
        strain, (detector, colon, _) = series[channel], channel.partition(":")
        if not colon:
            raise InputError(f"its series {channel!r} names no detector. Give it a name such as H1:Strain in gwpy.")
        if strain.ndim != 1 or strain.dtype.kind != "f":
            raise InputError(f"{channel} is not a series of real numbers. Name the strain in {frames.CHANNEL_KEY}.")
        start, step = float(strain.attrs["x0"]), float(strain.attrs["dx"])
        masks = {name: series[name] for name in frames.mask_channels(list(series), detector)}
        for name, mask in masks.items():
            if (mask.attrs["x0"], mask.attrs["dx"]) != (start, 1):
                raise InputError(f"{name} must start with {channel} and have a value a second. Crop or remove it.")
        flags = frames.gwosc_flags({name: mask[()] for name, mask in masks.items()}, start)
        times = {"start": start, "duration": len(strain) * step, "rate": 1 / step}
        found.append({"detector": detector, **times, "flags": flags, "channel": channel, "dataset": strain.name})
    return found
