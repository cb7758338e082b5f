"""The architecture page leads from every equation of the paper to code that exists."""

import pkgutil
import re
from pathlib import Path

PAGE = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
SECTION = PAGE.partition("## From the paper to the code")[2].partition("\n## ")[0]


def test_every_name_exists():
    names = re.findall(r"`(\w+\.[\w.]+)`", SECTION)
    assert len(names) > 40 and all(pkgutil.resolve_name(f"cwtracks.{name}") for name in names)


def test_every_equation_has_a_row():
    cells = [row.split("|")[2] for row in SECTION.splitlines() if row.count("|") == 5]
    spans = (span for cell in cells for span in re.findall(r"(A?)(\d+)(?: to A?(\d+))?", cell))
    listed = sorted((part, k) for part, low, high in spans for k in range(int(low), int(high or low) + 1))
    assert listed == [("", k) for k in range(1, 49)] + [("A", k) for k in range(1, 14)]
