"""LALSuite's Weave (Wette and others, arXiv:1804.03392), as the peer of the engine `tree`."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits

TOPLIST = 20_000
FEWEST_SFTS = 4  # of each detector in a segment, or Weave fails


def run(program, **options):
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    done = subprocess.run([Path(sys.executable).with_name(f"lalpulsar_{program}"), *flags], capture_output=True)
    if done.returncode:
        sys.exit(done.stderr.decode())


class Weave:
    """Weave with segments of about `days`, for the timestamps of the `sfts`. It ranks templates by their mean 2F."""

    def __init__(self, folder, sfts, model, days):
        self.setup, self.output, run_ = folder / f"setup-{days}.fits", folder / "weave.fits", model.run
        edges = np.linspace(run_.start, run_.end, round(run_.duration / 86400 / days) + 1).astype(int)
        counts = [np.histogram(sfts.start[sfts.detector == k], edges)[0] for k in np.unique(sfts.detector)]
        segments = np.c_[edges[:-1], edges[1:]][np.min(counts, axis=0) >= FEWEST_SFTS]
        np.savetxt(folder / "segments", segments, fmt="%d")
        self.segments = len(segments)
        self.is_directed = model.alpha[0] == model.alpha[1]
        self.spins = ("f1dot", "f2dot")[: 1 + ("f2" in model.columns)]
        run(
            "WeaveSetup",
            output_file=self.setup,
            segment_list=folder / "segments",
            detectors=",".join(sfts.detectors),
            spindowns=len(self.spins),
            ref_time=f"{model.reference_time:.0f}",
            metric_type="directed" if self.is_directed else "all-sky",
        )

    def search(self, files, mismatches, low, high):
        """Search between two sources. Gives the toplist's sources and 2F, and the seconds without the start-up."""
        names = ("freq", "alpha", "delta", *self.spins)
        ranges = {name: f"{float(a)!r},{float(b)!r}" for name, a, b in zip(names, low, high, strict=False)}
        semi, coherent = mismatches
        settings = {"semi_max_mismatch": semi, "coh_max_mismatch": coherent, "toplist_limit": TOPLIST}
        run("Weave", setup_file=self.setup, output_file=self.output, sft_files=files, **settings, **ranges)
        with fits.open(self.output, memmap=False) as file:
            top, sources = file["mean2F_toplist"].data, np.zeros((len(file["mean2F_toplist"].data), 5))
            sources[:, : len(names)] = np.transpose([top[name] for name in names])
            return sources, np.array(top["mean2F"], float), file[0].header["CPU TOTAL"]
