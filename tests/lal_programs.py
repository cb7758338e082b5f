"""LALSuite's programs and its own SFT reader, as references."""

import re
import subprocess
import sys
from pathlib import Path

import lalpulsar
import numpy as np


def run_lal(program, *arguments, **options):
    flags = [f"--{name}={value}" for name, value in options.items()]
    command = [Path(sys.executable).with_name(f"lalpulsar_{program}"), *flags, *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def lal_two_f(pattern, row, ref_time, folder):
    """The fully coherent 2F at one template, given by its columns."""
    names = {"f0": "Freq", "alpha": "Alpha", "delta": "Delta", "f1": "f1dot", "f2": "f2dot"}
    names |= {"asini": "orbitasini", "period": "orbitPeriod", "ecc": "orbitEcc", "argp": "orbitArgp"}
    options = {flag: float(row[name]) for name, flag in names.items() if name in row}
    if "tasc" in row:
        options["orbitTp"] = float(row["tasc"] + row.get("argp", 0) * row["period"] / (2 * np.pi))
    run_lal("ComputeFstatistic_v2", DataFiles=pattern, refTime=ref_time, outputLoudest=folder / "loudest", **options)
    return float(re.search(r"^twoF\s*=\s*([^;]+);", (folder / "loudest").read_text(), re.MULTILINE)[1])


def lal_load(pattern, first_bin, n_bins, tsft):
    """The starts and bins of all SFTs, by detector and then by time."""
    catalogue = lalpulsar.SFTdataFind(str(pattern), None)
    loaded = lalpulsar.LoadMultiSFTs(catalogue, first_bin / tsft, (first_bin + n_bins) / tsft)
    sfts = [sft for detector in loaded.data for sft in detector.data]
    return np.array([float(sft.epoch) for sft in sfts]), np.array([sft.data.data[:n_bins] for sft in sfts])
