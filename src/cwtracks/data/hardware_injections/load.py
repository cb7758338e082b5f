"""Read the hardware injections that the config's `hardware_injections` names."""

import csv
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from importlib.resources import files
from pathlib import Path

from cwtracks.data.candidates import tempo
from cwtracks.data.hardware_injections.parameters import HardwareInjection
from cwtracks.data.patterns import find_files
from cwtracks.data.text.decode import read_text
from cwtracks.errors import InputError, warn_once

KEY = "hardware_injections"
ADVICE = "Give O1, O2, O3 or O4, or a pattern of .par files"
RUN = re.compile(r"O[12]|O3[ab]?|O4[abc]?", re.IGNORECASE)  # The parts of a run share its table.
# A word such as S6, or the slip 03, is meant as a run, and gets a better message than "no such file".
LIKE_A_RUN = re.compile(r"(O|0|S|ER|VSR)?\d+[a-z]?", re.IGNORECASE)


def load_hardware_injections(entries: Iterable[str]) -> tuple[HardwareInjection, ...]:
    """Return the injections of the observing runs and the `.par` files that the `entries` name, each once."""
    found: dict[str, HardwareInjection] = {}
    for injection in (each for entry in entries for each in _read_entry(entry)):
        earlier = found.get(injection.name, injection)
        if _without_amplitudes(earlier) != _without_amplitudes(injection):
            raise InputError(f"{KEY}: two different signals are named {injection.name}. Keep one, or change its PSRJ.")
        if earlier != injection:
            warn_once(f"{KEY}: some are listed twice, with different amplitudes. The last of each is taken.")
        found[injection.name] = injection
    return tuple(found.values())


def _without_amplitudes(injection: HardwareInjection) -> HardwareInjection:
    return replace(injection, h0=None, cosi=None, psi=None)


def published(run: str) -> list[HardwareInjection]:
    """Return the injections of one of the observing runs O1 to O4."""
    lines = files(__package__).joinpath("published.csv").read_text(encoding="utf-8").splitlines()
    injections = []
    for row in csv.DictReader(line for line in lines if not line.startswith("#")):
        name, runs = row.pop("name"), row.pop("runs").split()
        if run in runs:
            injections.append(HardwareInjection(name, **{key: float(cell) for key, cell in row.items() if cell}))
    return injections


def read_injection(path: Path) -> HardwareInjection:
    """Return the injection in a `.par` file. It is named by its PSRJ, or else after the file."""
    text = read_text(path)
    if not tempo.is_par_file(text):
        raise InputError(f"{KEY}: {path} is no .par file with F0 and a position. {ADVICE}.")
    name, values = tempo.read_signal(text, path)
    if "tp" in values:
        values["tasc"] = values.pop("tp") - values["argp"] * values["period"] / math.tau
    known = {field.name for field in fields(HardwareInjection)}
    if beyond := [key.upper() for key, value in values.items() if value and key not in known]:
        raise InputError(f"{KEY}: {path} has {beyond[0]}, but no model here goes beyond F2. Remove it.")
    if "ref_time" not in values and (values["f1"] or values.get("f2")):
        raise InputError(f"{KEY}: {path} has a spin-down and no PEPOCH, so its frequency is unknown. Add PEPOCH.")
    is_orbit = values.get("period", 1) > 0 and values.get("asini", 0) >= 0 and 0 <= values.get("ecc", 0) < 1
    if not (is_orbit and values["f0"] > 0 and values.get("h0", 0) >= 0 and abs(values.get("cosi", 0)) <= 1):
        raise InputError(f"{KEY}: {path} has an F0, H0, COSIOTA or orbit that no star can have. Correct it.")
    # Without a spin-down the frequency holds at any time. Only PSRJ's format puts a J before PULSAR03.
    values = {"ref_time": 0.0} | {key: value for key, value in values.items() if key in known}
    return HardwareInjection(re.sub("^J(?=PULSAR)", "", name or path.stem), **values)


def _read_entry(entry: str) -> Iterator[HardwareInjection]:
    """Yield the injections of one entry, which names either runs, as in "O2, O3", or files."""
    words = re.findall(r"[^\s,;+]+", entry)
    names_runs = words and all(map(LIKE_A_RUN.fullmatch, words))
    if Path(entry).is_file() or not names_runs:
        yield from map(read_injection, find_files([entry], KEY))
        return
    for word in words:
        if not RUN.fullmatch(word):
            raise InputError(f"{KEY}: there is no table for the run {word}. {ADVICE}.")
        yield from published(word[:2].upper())
