"""The follow-up of sources at awkward places, through PyFstat and lalpulsar_ComputeFstatistic_v2 themselves."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyfstat
import pytest
from lal_programs import run_lal
from scenes import DAY, SQRT_SN, START, config_of, makefakedata, stretches

import cwtracks
from cwtracks.commands.export import NAMES, export
from cwtracks.config.schema import parse_config
from cwtracks.planning.campaign import Campaign

pytestmark = pytest.mark.long

MANUAL = Path(__file__).parents[2] / "docs" / "refine.md"
NO_FILES = dict.fromkeys(("plot_walkers", "save_pickle", "export_samples", "save_loudest"), False)
LOUD = 1000  # 2F, which is about 4 in noise
TURN, POLE = 2 * math.pi, math.pi / 2
STARTS = stretches(60, 2, 60)
MIDDLE = (STARTS[0] + STARTS[-1] + 1024) / 2
STAR = {"f0": 110.56, "alpha": 2.2, "delta": -0.4}
ORBIT = {"asini": 11.0, "period": 9.5 * DAY, "tasc": MIDDLE + 3e5}
BINARY = {"name": "binary", "asini": [8, 14], "period_days": [9.2, 9.8]}
ISOLATED = {"name": "isolated"}
POINT = {"alpha": 2.2, "delta": -0.4}
# Each is a model, and how its source differs from STAR.
CASES = {
    "alpha below a turn": (ISOLATED, {"alpha": TURN - 1e-3}),
    "pole": (ISOLATED | {"delta": [1.2, POLE]}, {"delta": POLE}),
    "beside a pole": (ISOLATED | {"delta": [-POLE, -1.2]}, {"delta": 0.01 - POLE}),
    "meridian, no orbit": (BINARY | {"alpha": -0.3, "asini": [0, 2]}, ORBIT | {"alpha": TURN - 0.3, "asini": 0.0}),
    "parallel, node at the middle": (BINARY | {"delta": -0.4, "period_days": 9.5}, ORBIT | {"tasc": MIDDLE - 10}),
    "early epoch, asini fixed at 0": (
        BINARY | POINT | {"asini": 0, "f1": [-1e-9, 0], "f2": [0, 1e-17], "ref_time": START - 30 * DAY},
        ORBIT | {"asini": 0.0, "f1": -4e-10, "f2": 5e-18, "ref_time": START - 30 * DAY},
    ),
    "no eccentricity": (BINARY | POINT | {"ecc": [0, 0.02]}, ORBIT | {"ecc": 0.0, "argp": 0.0}),
    "slight eccentricity": (BINARY | POINT | {"ecc": [0, 0.02]}, ORBIT | {"ecc": 0.004, "argp": 4.0}),
    "argp above zero": (BINARY | POINT | {"ecc": [0, 0.1]}, ORBIT | {"ecc": 0.09, "argp": 0.02}),
    "argp below a turn": (BINARY | POINT | {"ecc": 0.09}, ORBIT | {"ecc": 0.09, "argp": TURN - 0.02}),
}
ECCENTRIC = [name for name, (model, _) in CASES.items() if "ecc" in model]


class FollowUp:
    def __init__(self, folder, model, changes):
        self.folder, self.source = folder, {**STAR, "ref_time": MIDDLE, **changes}
        signal = {name: value for name, value in self.source.items() if name not in ORBIT or changes["asini"]}
        self.sfts = makefakedata(folder, STARTS, 110.3, 110.8, {"H1": SQRT_SN}, signal=signal | {"h0": 2e-24})
        config = config_of(folder, self.sfts, model)
        self.model = Campaign.of(parse_config(config)).model
        # Off the source by a fifth of a bin, as a candidate is.
        start = {"band": 110.5, "box": 0, "f1": 0.0} | self.source | {"f0": self.source["f0"] + 2e-4}
        self.row = cwtracks.refine(config, pd.DataFrame([start])).to_dict("records")[0]
        self.entry = json.loads(json.dumps(export(self.model, self.row)))
        self.prior = self.entry["pyfstat"]["theta_prior"]

    def truth_in(self, prior):
        """The source in PyFstat's names, moved by whole turns and orbits into the prior; None if it lies outside."""
        source = dict.fromkeys(("f1", "f2", "ecc", "argp"), 0.0) | self.source
        if "tasc" in source:
            source["tp"] = source["tasc"] + source["argp"] * source["period"] / TURN
        cycles, point = {"alpha": TURN, "argp": TURN, "tp": source.get("period")}, {}
        for name, (key, _) in NAMES.items():
            if key in prior:
                (low, high), value = ends(prior[key]), source[name]
                slack = 1e-14 * max(abs(low), abs(high))
                if name in cycles:
                    value += cycles[name] * math.ceil((low - slack - value) / cycles[name])
                if not low - slack <= value <= high + slack:
                    return None
                point[key] = value
        return point

    def sampler(self, kind=pyfstat.MCMCSearch, **changes):
        settings = {"outdir": str(self.folder), "sftfilepattern": self.sfts, "nsteps": [1, 2], "ntemps": 1}
        arguments = self.entry["pyfstat"] | {"theta_prior": self.prior | changes}
        return kind(label="test", nwalkers=20, log10beta_min=None, clean=True, **settings, **arguments)


def ends(prior):
    return (prior["lower"], prior["upper"]) if isinstance(prior, dict) else (prior, prior)


@pytest.fixture(scope="module")
def follow_up(tmp_path_factory):
    made = {}

    def of(name):
        if name not in made:
            made[name] = FollowUp(tmp_path_factory.mktemp("follow-up"), *CASES[name])
        return made[name]

    return of


@pytest.mark.parametrize("name", CASES)
def test_pyfstat_samples_the_prior_and_sees_the_source_inside_it(follow_up, name):
    case = follow_up(name)
    truth = case.truth_in(case.prior)
    assert truth, case.prior
    np.random.seed(1)  # noqa: NPY002 (PyFstat draws from the global generator)
    mcmc = case.sampler()
    mcmc.run(**NO_FILES)
    assert np.isfinite(mcmc.lnlikes).all()
    for corner in (0, 1):
        assert np.isfinite(mcmc.search.get_det_stat(params={k: ends(v)[corner] for k, v in case.prior.items()}))
    assert mcmc.search.get_det_stat(params=truth) > LOUD


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("pole", "no eccentricity")])
def test_lalsuite_lays_its_grid_over_the_options(follow_up, name):
    case = follow_up(name)
    options, grid = case.entry["lalsuite"], case.folder / "grid.txt"
    steps = {f"d{key[:-4]}": value / 1.01 for key, value in options.items() if key.endswith("Band") and value}
    run_lal("ComputeFstatistic_v2", DataFiles=case.sfts, maxStartTime=START + DAY, outputFstat=grid, **options, **steps)
    assert len(np.loadtxt(grid, comments="%")) == 2 ** len(steps)


@pytest.mark.parametrize("name", ECCENTRIC)
def test_slices_hold_the_source_in_a_small_part_of_an_orbit(follow_up, name):
    case = follow_up(name)
    tasc, parts = ends(case.entry["tasc"]), [part["theta_prior"] for part in case.entry["slices"]]
    assert tasc[0] < ORBIT["tasc"] < tasc[1] < tasc[0] + 0.02 * ORBIT["period"]
    assert any(case.truth_in(case.prior | part) for part in parts)
    assert sum(np.ptp(ends(part["argp"])) for part in parts) == pytest.approx(np.ptp(ends(case.prior["argp"])))
    for part in parts:
        assert 0 <= part["argp"]["lower"] < part["argp"]["upper"] <= TURN
        assert np.ptp(ends(part["tp"])) < 0.04 * ORBIT["period"]


def test_a_slice_leads_lalsuite_to_the_source(follow_up):
    case = follow_up("argp below a turn")
    part = next(part for part in case.entry["slices"] if case.truth_in(case.prior | part["theta_prior"]))
    truth, grid = case.truth_in(case.prior | part["theta_prior"]), case.folder / "slice.txt"
    options = {theirs: truth[key] for key, theirs in NAMES.values()} | part["lalsuite"]
    steps = {"dorbitTp": options["orbitTpBand"] / 300, "dorbitArgp": options["orbitArgpBand"] / 3}
    run_lal("ComputeFstatistic_v2", DataFiles=case.sfts, refTime=MIDDLE, outputFstat=grid, **options, **steps)
    assert np.loadtxt(grid, comments="%")[:, 6].max() > LOUD


def test_the_manuals_sampler_takes_tasc(follow_up):
    case, names = follow_up("slight eccentricity"), {"pyfstat": pyfstat, "math": math}
    exec(re.search(r"^class .*?\n\n", MANUAL.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)[0], names)
    mcmc = case.sampler(names["AscendingNodeSearch"], tp=case.entry["tasc"])
    mcmc.run(**NO_FILES)
    truth = case.truth_in(case.prior) | {"tp": ORBIT["tasc"]}
    assert 2 * (mcmc._logl([truth[key] for key in mcmc.theta_keys], mcmc.search) - mcmc.likelihoodcoef) > LOUD


@pytest.mark.parametrize("low", [-TURN, -3.0, -1e-17, 0.0, 6.0, TURN - 1e-15, TURN, 9.0])
@pytest.mark.parametrize("width", [0.0, 0.5, 6.0, TURN])
def test_angles_keep_their_arc_within_each_programs_limits(follow_up, low, width):
    case = follow_up("slight eccentricity")
    row = case.row | {"alpha_low": low, "alpha_high": low + width, "argp_low": low, "argp_high": low + width}
    entry = export(case.model, row)
    alpha, argp = (ends(entry["pyfstat"]["theta_prior"][key]) for key in ("Alpha", "argp"))
    assert -TURN <= alpha[0] <= alpha[1] <= TURN
    assert all(0 <= part["lalsuite"]["orbitArgp"] < TURN for part in (entry, *entry["slices"]))
    for arc in (alpha, argp):
        assert np.ptp(arc) == pytest.approx(width, abs=1e-12)
        assert width == TURN or math.remainder(arc[0] - low, TURN) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("f0", [100.2594, 100.26, 100.2603])
def test_the_range_holds_a_loud_signal_whose_track_stays_in_one_bin(f0, tmp_path):
    sky = {"alpha": 2.05, "delta": 0.35}
    data = {
        "simulate": {"start": START, "duration_days": 2, "sqrt_sn": 1e-23, "signals": [{"f0": f0, **sky, "depth": 5}]}
    }
    config = config_of(tmp_path, data, {"name": "isolated", **sky}, 100.25, 0.02)
    peak = cwtracks.refine(config, cwtracks.search(config, 100.25).nlargest(1, "z")).iloc[0]
    assert peak["z"] > 50 and peak["f0_low"] < f0 < peak["f0_high"] < peak["f0_low"] + 2.5 / 1024
