"""The device rates that `cwtracks bench` stores for the planner."""

import json
import os
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path

from cwtracks.atomic import write_text
from cwtracks.engine.base import Rates
from cwtracks.errors import InputError


def rates_path() -> Path:
    """Return the file of the rates: the one that CWTRACKS_RATES names, or else one in the user's config folder."""
    folder = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
    return Path(os.environ.get("CWTRACKS_RATES") or folder / "cwtracks" / "rates.json")


def save_rates(rates: Rates) -> None:
    write_text(rates_path(), json.dumps(asdict(rates), indent=2) + "\n")


def load_rates() -> Rates:
    """Return the stored rates, or those of the default CPU core if `cwtracks bench` has not been run."""
    path = rates_path()
    if not path.exists():
        return Rates()
    with suppress(OSError, ValueError, TypeError):  # The file is unreadable, is not JSON, or has unknown keys.
        rates = Rates(**json.loads(path.read_text(encoding="utf-8")))
        # The float fields are the speeds. These wide limits refuse only nonsense, such as zero, infinity or NaN.
        if all(1 < getattr(rates, f.name) < 1e30 for f in fields(rates) if f.type is float):
            return rates
    raise InputError(f"{path} does not hold a device's rates. Delete it, or run `cwtracks bench` again.")
