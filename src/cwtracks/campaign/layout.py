"""Where a campaign keeps its files."""

from dataclasses import dataclass
from pathlib import Path


def band_name(start: float) -> str:
    """Three decimals, or as many more as the frequency has."""
    whole, _, decimals = f"{start:.9f}".partition(".")
    return f"{whole}.{decimals.rstrip('0'):0<3}"


def span_name(span: range) -> str:
    """First and last, padded so that names sort."""
    return f"{span.start:08d}-{span.stop - 1:08d}"


def parse_span(name: str) -> range:
    first, last = name.split("-")
    return range(int(first), int(last) + 1)


@dataclass(frozen=True)
class Layout:
    """Methods take names as text, so that rules can pass their wildcards."""

    root: Path

    @property
    def campaign(self) -> Path:
        """The frozen campaign of the latest run."""
        return self.root / "work" / "campaign.json"

    @property
    def cache(self) -> Path:
        return self.root / "work" / "cache"

    @property
    def candidates(self) -> Path:
        return self.root / "candidates.csv"

    @property
    def sensitivity(self) -> Path:
        return self.root / "sensitivity.csv"

    @property
    def report(self) -> Path:
        return self.root / "report.html"

    def stamp(self, digest: str) -> Path:
        """Named after the settings behind the tables, so that a change shows even without Snakemake's records."""
        return self.root / "work" / f"{digest}.stamp"

    def strain_sfts(self, hertz: str, chunk: str) -> Path:
        return self.root / "sfts" / hertz / f"{chunk}.sft"

    def band_file(self, band: str, kind: str) -> Path:
        """`kind` is sfts, spectrogram, boxes, mismatch or selection."""
        return self.root / "bands" / band / f"{kind}.h5"

    def part(self, band: str, stage: str, span: str) -> Path:
        """The output of one job of the stage `search` or `inject`."""
        return self.root / "bands" / band / stage / f"{span}.h5"

    def checkpoint(self, band: str, span: str) -> Path:
        return self.root / "bands" / band / "search" / f"{span}.checkpoint"

    def log(self, stage: str, *names: str) -> Path:
        return self.root / "logs" / f"{'/'.join((stage, *names))}.log"
