"""A campaign whose data hold a loud hardware injection where two bands meet, and two that it must miss."""

import shutil

import pytest
from astropy.coordinates import Angle
from scenes import DAY, START, finish, table

import cwtracks
from cwtracks.config.schema import parse_config
from cwtracks.planning.campaign import Campaign
from cwtracks.runner.completion import conclude
from cwtracks.stages import inject
from cwtracks.store import hdf5

pytestmark = pytest.mark.long

MJD_2000, GPS_2000 = 51544, 630720013 - 64.184  # The day begins at this GPS time, on the barycentre's scale.
F1 = -1e-9  # Since 2000 this has carried each of them over more than two bands.
LOUD, STAR = "=<b>1", {"f0": 100.42, "alpha": 2.02, "delta": 0.32, "depth": 12}
INJECTED = {
    LOUD: {"f0": 100.2497, "alpha": 2.05, "delta": 0.35, "h0": 1.5e-24, "cosi": 0.5, "psi": 0.3, "f1": F1},
    "WEAK": {"f0": 100.01, "alpha": 2.05, "delta": 0.35, "h0": 1e-26, "cosi": 1.0, "psi": 0.0, "f1": F1},
    "ASIDE": {"f0": 100.49, "alpha": 5.0, "delta": 0.35, "h0": 1e-26, "cosi": 1.0, "psi": 0.0, "f1": F1},
    "ELSEWHERE": {"f0": 99.5, "alpha": 2.05, "delta": 0.35, "h0": 1e-26, "cosi": 1.0, "psi": 0.0, "f1": F1},
}


def config_in(folder, stars=(), **sections):
    for k, (name, x) in enumerate(INJECTED.items()):
        ra, dec = (Angle(x[key], "rad").to_string(unit, sep=":") for key, unit in (("alpha", "hour"), ("delta", "deg")))
        par = {"PSRJ": name, "F0": (x["f0"] - F1 * (START + DAY - GPS_2000)) / 2, "F1": F1 / 2, "PEPOCH": MJD_2000}
        par |= {"RA": ra, "DEC": dec, "H0": x["h0"], "COSIOTA": x["cosi"], "PSI": x["psi"], "UNITS": "TDB"}
        (folder / f"{k}.par").write_text("".join(f"{key} {value}\n" for key, value in par.items()))
    signals = [INJECTED[LOUD], *stars]
    return {
        "output": str(folder / "out"),
        "data": {"simulate": {"start": START, "duration_days": 2, "sqrt_sn": 1e-23, "signals": signals}},
        "bands": {"starts": [100, 100.25], "width": 0.25},
        "model": {"name": "isolated", "alpha": [2.0, 2.1], "delta": [0.3, 0.4]},
        "search": {"engine": "sliding", "oversampling": 100, "min_boxes": 60},
        "selection": {"n_cand": [2, 8], "mismatch_trials": 10},
        "injections": {"per_depth": 0},
        "follow_up": True,
        "hardware_injections": str(folder / "*.par"),
        **sections,
    }


def run_in(folder, **sections):
    return finish(Campaign.of(parse_config(config_in(folder, **sections))))


def page(folder):
    return (folder / "out" / "report.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hardware")
    return folder, run_in(folder)


@pytest.fixture
def folder(finished, tmp_path):
    shutil.copytree(finished[0] / "out", tmp_path / "out")
    return tmp_path


def test_it_is_named_and_is_no_discovery(finished):
    folder, campaign = finished
    verdicts = table(folder, "verdicts")
    assert verdicts.query("verdict == 'signal'")["known"].tolist() == [f"'{LOUD}"]
    *_, known, last = conclude(campaign).splitlines()
    assert known.endswith(f"found '{LOUD}; missed WEAK (too weak), ASIDE (outside the ranges: alpha).")
    assert last.startswith("No signal. Upper limits") and "2 of 2 bands, outside the frequencies" in last
    assert "<h1>No signal besides 1 hardware injection</h1>" in page(folder)
    assert 'id="hardware-injections"' in page(folder) and LOUD not in page(folder) and "=&lt;b&gt;1" in page(folder)
    assert cwtracks.follow(config_in(folder), verdicts.head(1))["known"].tolist() == [LOUD]


def test_the_table_has_true_and_fitted_parameters(finished):
    rows = table(finished[0], "hardware-injections")
    assert rows["found"].tolist() == [False, True, False] and rows["f0_fit"].notna().equals(rows["found"])
    row = rows.iloc[1]
    for name in ("f0", "alpha", "delta", "h0", "cosi", "psi"):
        assert row[name] == pytest.approx(INJECTED[LOUD][name], rel=1e-8, abs=0)
        assert abs(row[f"{name}_fit"] - row[name]) < 4 * row[f"{name}_error"]
    assert row["z_expected"] == pytest.approx(row["z"], rel=0.2)


def test_the_estimate_and_the_injections_refer_to_the_sources_outside_the_stated_ranges(folder):
    keys = {"follow_up": False, "bands": {"starts": [100], "width": 0.25}, "injections": {"per_depth": 100}}
    campaign = run_in(folder, selection={"n_cand": 2, "mismatch_trials": 60}, **keys)
    row, (job,) = table(folder, "sensitivity").iloc[0], inject.STAGE.jobs(campaign)
    with hdf5.read(job.path("injections"), "injections") as file:
        f0 = file["injections/f0"][()]
    (_, first_end), (second_start, _) = (map(float, each.split(" to ")) for each in row["excluded"].split("; "))
    assert first_end < f0.min() < first_end + 0.002 and second_start - 0.002 < f0.max() < second_start
    assert row["excluded_share"] == pytest.approx(1 - (second_start - first_end) / 0.25, abs=1e-4)
    assert abs(row["depth95"] - row["depth95_injected"]) < 3 * row["depth95_injected_error"] < 0.15 * row["depth95"]
    estimate = cwtracks.estimate(campaign.frozen["config"], 100)
    assert estimate.depth(row["n_reject"], 2) == pytest.approx(row["depth95"])
    # The injection hides some of the whole band's sources, so an estimate for them would have failed the test above.
    run_in(
        folder,
        hardware_injections=None,
        selection={"n_cand": 2, "mismatch_trials": 60},
        **keys | {"injections": {"per_depth": 0}},
    )
    whole = table(folder, "sensitivity").iloc[0]
    assert whole["depth95"] < row["depth95_injected"] - 3 * row["depth95_injected_error"] and "excluded" not in whole
    assert not (folder / "out" / "hardware-injections.csv").exists() and "known" not in table(folder, "candidates")


def test_without_a_follow_up_the_candidates_are_named(folder):
    campaign = run_in(folder, follow_up=False)
    assert table(folder, "candidates")["known"][0] == f"'{LOUD}"
    assert table(folder, "hardware-injections")["found"].tolist() == [False, True, False]
    last = conclude(campaign).splitlines()[-1]
    assert last.startswith("Loudest candidate besides hardware injections") and "not signal-like" in last
    assert "<h1>No signal-like candidate besides 1 hardware injection</h1>" in page(folder)


def test_a_weaker_star_beside_it_is_announced_and_takes_its_bands_limit(tmp_path):
    campaign = run_in(tmp_path, stars=[STAR])
    assert conclude(campaign).splitlines()[-1].startswith("One confirmed signal: f0 = 100.4")
    assert "<h1>One confirmed signal,\nat 100.4" in page(tmp_path) and '<a href="#signal-2">' in page(tmp_path)
    assert table(tmp_path, "sensitivity").query("chosen")["upper_limit"].tolist() == [True, False]


def test_a_band_that_it_covers_has_no_limit(tmp_path):
    campaign = run_in(tmp_path, bands={"starts": [100.24], "width": 0.02})
    row = table(tmp_path, "sensitivity").iloc[-1]
    assert not row["upper_limit"] and row["excluded"] == "100.240000 to 100.260000" and "no limit" in row["note"]
    assert conclude(campaign).splitlines()[-1].startswith("No signal. No band has an upper limit")
