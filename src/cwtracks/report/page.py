"""The HTML report."""

from pathlib import Path

from cwtracks.atomic import write_text
from cwtracks.campaign.results import Results


def write_report(results: Results, path: Path) -> None:
    write_text(path, results.sensitivity.to_html() + results.candidates.head(20).to_html())
