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


def found_lines_name(detector: str) -> str:
    return f"found-lines-{detector}.csv"


def checkpoint_of(output: Path) -> Path:
    """It is no declared output, so that it outlives a retry."""
    return output.with_suffix(".checkpoint")


@dataclass(frozen=True)
class Layout:
    """The files that belong to no one stage. Each stage's record names its own."""

    root: Path

    @property
    def campaign(self) -> Path:
        """The frozen campaign, as it was last launched."""
        return self.root / "work" / "campaign.json"

    @property
    def cache(self) -> Path:
        return self.root / "work" / "cache"

    @property
    def existing_cache(self) -> Path | None:
        """For commands that must write nothing before the campaign has an output folder."""
        return self.cache if self.cache.is_dir() else None

    def band(self, band: str) -> Path:
        return self.root / "bands" / band

    # The plan lies below the stages, and looks at these four of theirs to keep the work that has begun.
    @property
    def strain_sfts(self) -> Path:
        return self.root / "sfts"

    def boxes(self, band: str) -> Path:
        return self.band(band) / "boxes.h5"

    def search_folder(self, band: str) -> Path:
        return self.band(band) / "search"

    def injection_spans(self, band: str) -> set[range]:
        return {parse_span(path.stem) for path in self.band(band).glob(f"inject/{'[0-9]' * 8}-{'[0-9]' * 8}.h5")}

    def log(self, stage: str, *names: str) -> Path:
        return self.root / "logs" / f"{'/'.join((stage, *names))}.log"
