"""Where a campaign keeps its files."""

from dataclasses import dataclass
from pathlib import Path


def band_name(start: float) -> str:
    """Return the name of the band that starts at `start` Hz: three decimals, or as many more as it needs."""
    whole, _, decimals = f"{start:.9f}".partition(".")
    # Drop the trailing zeros, and then pad with zeros to three places: 100.5 gives 100.500.
    return f"{whole}.{decimals.rstrip('0'):0<3}"


def span_name(span: range) -> str:
    """Return the name of a job's range of items: the first and the last, padded with zeros so that names sort."""
    return f"{span.start:08d}-{span.stop - 1:08d}"


def parse_span(name: str) -> range:
    """Return the range that a `span_name` stands for."""
    first, last = name.split("-")
    return range(int(first), int(last) + 1)


def found_lines_name(detector: str) -> str:
    """Return the name of the file that lists the instrumental lines that cleaning found in one detector."""
    return f"found-lines-{detector}.csv"


def checkpoint_of(output: Path) -> Path:
    """Return the path of a job's checkpoint. No rule declares it, since Snakemake deletes a failed job's outputs."""
    return output.with_suffix(".checkpoint")


@dataclass(frozen=True)
class Layout:
    """The paths in a campaign's output folder that belong to no single stage. Each `Stage` names its own files."""

    root: Path

    @property
    def campaign(self) -> Path:
        """The JSON file with the config and the summary of the data, as they were at the last launch."""
        return self.root / "work" / "campaign.json"

    @property
    def cache(self) -> Path:
        """The folder that keeps what has been learnt about each data file, and the compiled kernels, to save time."""
        return self.root / "work" / "cache"

    @property
    def existing_cache(self) -> Path | None:
        """The cache folder, or None if there is none yet. Commands that must not create the output folder use this."""
        return self.cache if self.cache.is_dir() else None

    def band(self, band: str) -> Path:
        """Return the folder of one band's files. Here and below, `band` is a `band_name`."""
        return self.root / "bands" / band

    # The next four paths belong to stages. Planning reads them to keep the work that has begun, and it cannot import
    # the stages, which import it.
    @property
    def strain_sfts(self) -> Path:
        """The folder of the SFT files that are made from strain."""
        return self.root / "sfts"

    def boxes(self, band: str) -> Path:
        """Return the file with the loudest template of each of the band's boxes."""
        return self.band(band) / "boxes.h5"

    def search_folder(self, band: str) -> Path:
        """Return the folder of the files that the band's search jobs write."""
        return self.band(band) / "search"

    def injection_spans(self, band: str) -> set[range]:
        """Return the ranges of injections for which the band has a finished file."""
        # Each file is named by its `span_name`, which is two numbers of eight digits.
        return {parse_span(path.stem) for path in self.band(band).glob(f"inject/{'[0-9]' * 8}-{'[0-9]' * 8}.h5")}

    def log(self, stage: str, *names: str) -> Path:
        """Return the path of a job's log. The `names`, such as a band's, tell the stage's jobs apart.

        The last argument names the file, and those before it are folders: `log("prepare", "100.000")` gives
        logs/prepare/100.000.log.
        """
        return self.root / "logs" / f"{'/'.join((stage, *names))}.log"
