"""Simulated strain in the layout of GWOSC's files."""

from pathlib import Path

import h5py
import lal
import lalframe
import lalpulsar
import numpy as np

START = 1238166016
QUALITY = ["DATA", "CBC_CAT1", "CBC_CAT2", "CBC_CAT3", "BURST_CAT1", "BURST_CAT2", "BURST_CAT3"]
INJECTIONS = [f"NO_{kind}_HW_INJ" for kind in ("CBC", "BURST", "DETCHAR", "CW", "STOCH")]


def simulate_strain(detector, start, duration, rate=256, sqrt_sn=1e-23, signal=None, seed=0):
    """White noise, plus an isolated `signal`: f0, alpha, delta, h0, and optionally f1, ref_time and cosi."""
    rng = np.random.default_rng([seed, *detector.encode()])
    strain = rng.normal(0, sqrt_sn * np.sqrt(rate / 2), duration * rate)
    if signal:
        pulsar, cosi = lalpulsar.PulsarParams(), signal.get("cosi", 1.0)
        pulsar.Amp.aPlus, pulsar.Amp.aCross = signal["h0"] * (1 + cosi**2) / 2, signal["h0"] * cosi
        pulsar.Doppler.Alpha, pulsar.Doppler.Delta = signal["alpha"], signal["delta"]
        pulsar.Doppler.fkdot[:2] = signal["f0"], signal.get("f1", 0.0)
        pulsar.Doppler.refTime = lal.LIGOTimeGPS(signal.get("ref_time", start))
        ephemeris = lalpulsar.InitBarycenter("earth00-40-DE405.dat.gz", "sun00-40-DE405.dat.gz")
        site, epoch = lalpulsar.GetSiteInfo(detector), lal.LIGOTimeGPS(start)
        strain += lalpulsar.GenerateCWSignalTS(pulsar, site, epoch, duration, rate, 0, ephemeris, 0).data.data
    return strain


def quality_mask(strain, rate):
    """As GWOSC sets it: every flag is off in a second that has NaN."""
    return np.where(np.isnan(strain).reshape(-1, rate).any(axis=1), 0, 127).astype(np.uint32)


def write_hdf5(folder, detector, start, strain, rate=256, quality=None, injections=None):
    duration = len(strain) // rate
    path = Path(folder) / f"{detector[0]}-{detector}_GWOSC_TEST-{start}-{duration}.hdf5"
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file["meta/Detector"], file["meta/GPSstart"], file["meta/Duration"] = detector, start, duration
        file["strain/Strain"] = strain
        file["strain/Strain"].attrs.update(Xstart=start, Xspacing=1 / rate, Npoints=len(strain))
        file["quality/simple/DQmask"] = quality_mask(strain, rate) if quality is None else quality
        file["quality/simple/DQShortnames"] = np.array(QUALITY, "S")
        file["quality/injections/Injmask"] = np.full(duration, 31) if injections is None else injections
        file["quality/injections/InjShortnames"] = np.array(INJECTIONS, "S")
    return path


def write_frame(folder, detector, start, strain, rate=256, quality=None, label="TEST"):
    """With the channels `<detector>:<label>_STRAIN` and `<detector>:<label>_DQMASK`."""
    quality = quality_mask(strain, rate) if quality is None else quality
    duration, epoch, unit = len(strain) // rate, lal.LIGOTimeGPS(start), lal.DimensionlessUnit
    path = Path(folder) / f"{detector[0]}-{detector}_TEST-{start}-{duration}.gwf"
    path.parent.mkdir(parents=True, exist_ok=True)
    frame = lalframe.FrameNew(epoch, duration, "test", 0, 0, 0)
    kind = "REAL4" if strain.dtype == np.float32 else "REAL8"
    channels = [("STRAIN", kind, strain), ("DQMASK", "INT4", quality.astype(np.int32))]
    for name, kind, values in channels:
        create = getattr(lal, f"Create{kind}TimeSeries")
        series = create(f"{detector}:{label}_{name}", epoch, 0, duration / len(values), unit, len(values))
        series.data.data = values
        getattr(lalframe, f"FrameAdd{kind}TimeSeriesProcData")(frame, series)
    lalframe.FrameWrite(frame, str(path))
    return path


def write_gwpy(path, series, rate=256):
    """As gwpy 4.1 writes a TimeSeriesDict. Integers are masks, with a value a second."""
    with h5py.File(path, "w") as file:
        for name, values in series.items():
            step = 1.0 if values.dtype.kind == "i" else 1 / rate
            file.create_dataset(name, data=values).attrs.update(x0=float(START), dx=step, xunit="s", name=name, unit="")
    return path


def write_run(folder, duration, detectors=("H1", "L1"), start=START, gaps=(), rate=256, file_seconds=4096, **settings):
    """Files for `duration` seconds, with NaN in `gaps`: (begin, end) pairs in seconds from `start`."""
    paths = []
    for detector in detectors:
        strain = simulate_strain(detector, start, duration, rate, **settings)
        for begin, end in gaps:
            strain[begin * rate : end * rate] = np.nan
        for offset in range(0, duration, file_seconds):
            part = strain[offset * rate : (offset + file_seconds) * rate]
            paths.append(write_hdf5(folder, detector, start + offset, part, rate))
    return paths
