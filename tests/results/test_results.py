"""One finished campaign with a planted binary, a line and a burst, and all that can be done with it."""

import io
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from command import cwtracks as command
from command import save
from lal_programs import run_lal
from scenes import START, config_of, makefakedata, run_stages, stretches

import cwtracks
from cwtracks.candidates.diagnostics import diagnose
from cwtracks.commands.score import statistic_of
from cwtracks.config.schema import parse_config
from cwtracks.data.text.lines import Line
from cwtracks.planning.campaign import Campaign
from cwtracks.stages.tables import finished_results
from cwtracks.statistic.signal import frequencies
from cwtracks.store import hdf5

SIGNAL = {"f0": 110.56, "alpha": 2.2, "delta": -0.4, "asini": 11.0, "period": 8.2e5, "tasc": START + 10 * 8.2e5}
MODEL = {"name": "binary", "asini": [8, 14], "period_days": [9.2, 9.8], "alpha": [2, 2.39], "delta": [-0.5, -0.3]}
COLUMNS = list(SIGNAL)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("campaign")


@pytest.fixture(scope="module")
def config(folder):
    pattern = makefakedata(folder, stretches(100, 6, 180), 110.3, 111.3, signal={**SIGNAL, "h0": 5e-25})
    (folder / "lines.txt").write_text("110.5495,110.5505,=hum\n")
    selection = {"n_cand": [1, 4], "mismatch_trials": 10, "levels": 0.9, "budget": 9}
    data, search = {"sfts": pattern, "lines": {"H1": str(folder / "lines.txt")}}, {"min_boxes": 100}
    config = config_of(folder, data, MODEL, search=search, selection=selection, injections={"per_depth": 2})
    config["bands"]["starts"] = [110.5, 111]
    save(config, folder)
    run_stages(Campaign.of(parse_config(config)))
    return config


@pytest.fixture(scope="module")
def results(config):
    return finished_results(Campaign.of(parse_config(config)))


@pytest.mark.long
def test_candidates_keep_the_signal_with_what_marks_it_as_one(results):
    table = results.candidates
    best = table.iloc[0]
    assert table["z"].is_monotonic_decreasing and set(table["status"]) == {"selected", "rejected"}
    assert best["f0"] == pytest.approx(SIGNAL["f0"], abs=1e-3) and best["signal_like"] and best["persistence"] > 0.85
    assert np.hypot(best["z_H1"], best["z_L1"]) == pytest.approx(best["z"], rel=0.05)
    assert best["lines"].startswith("H1 110.5500 Hz =hum") and 0 < best["line_share"] < 0.2
    assert not table[table["band"] == 111]["signal_like"].any()


@pytest.mark.long
def test_the_budget_decides_how_many_are_selected(results):
    chosen = results.sensitivity.query("chosen").set_index("band")
    selected = results.candidates.query("status == 'selected'").groupby("band").size()
    assert chosen["n_cand"].sum() <= 9 and dict(selected) == dict(chosen["n_cand"])
    assert chosen["depth95"].mean() >= results.sensitivity.query("n_cand == 4")["depth95"].mean()


@pytest.mark.long
def test_the_sensitivity_table_and_the_python_estimate_agree(results, config):
    row, estimate = results.sensitivity.iloc[-1], cwtracks.estimate(config, 111)
    fixed = ["band", "n_cand", "n_reject", "depth95", "h0_95", "depth95_injected", "depth95_injected_error"]
    assert list(results.sensitivity.columns[:7]) == fixed
    assert row["h0_95"] * row["depth95"] == pytest.approx(1e-23, rel=0.02)
    assert estimate.optimise(row["n_cand"]).depth == pytest.approx(row["depth95"])
    assert estimate.depth(row["n_reject"], row["n_cand"], 0.9) == pytest.approx(row["depth90"])
    assert row["depth90"] > row["depth95"]


@pytest.mark.long
def test_python_search_and_score_give_the_stored_boxes(config, folder):
    boxes = cwtracks.read_boxes(folder / "out" / "bands" / "110.500" / "boxes.h5")
    assert list(boxes) == ["band", "box", *COLUMNS, "power", "number_count", "z"]
    pd.testing.assert_frame_equal(cwtracks.search(config, 110.5, range(5)), boxes[:5], check_exact=True)
    pd.testing.assert_frame_equal(
        cwtracks.score(config, boxes.dropna()[COLUMNS]), boxes.dropna().iloc[:, 2:], check_exact=True
    )


@pytest.mark.long
def test_score_reads_a_spreadsheets_file_and_keeps_text_as_text(config, folder):
    # The second row lies outside the bands, and the third outside the model's ranges.
    clean = pd.DataFrame([SIGNAL, {**SIGNAL, "f0": 110.8}, {**SIGNAL, "f0": 110.6, "asini": 60.0}])
    table = clean.assign(name=["=1+1", "b, c", "d"]).rename(columns=str.upper)
    (folder / "t.csv").write_text(
        "My templates\n\n" + table.to_csv(index=False, sep=";", decimal=","), encoding="utf-16"
    )
    scored = pd.read_csv(io.StringIO(command("score", "config.yaml", "t.csv", cwd=folder).stdout))
    assert list(scored["name"]) == ["'=1+1", "b, c", "d"] and scored["z"][0] > 12 > 4 > scored["z"][1:].abs().max()
    np.testing.assert_allclose(scored["z"], cwtracks.score(config, clean)["z"], rtol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"delta": -23.0}, "row 1: delta is -23"),
        ({"period": 9.5}, "in seconds"),
        ({"f1": 1e-9}, "values of f1"),
        ({"f0": 300}, "Hz"),
    ],
)
def test_score_refuses_what_it_cannot_score(config, change, message):
    with pytest.raises(cwtracks.InputError, match=message):
        cwtracks.score(config, pd.DataFrame([SIGNAL | change]))


@pytest.mark.long
def test_diagnostics_tell_artefacts_from_a_signal(results):
    campaign = results.campaign
    data, p = (
        statistic_of(campaign, campaign.bands["111.000"]).spectrogram,
        {k: np.array([v]) for k, v in SIGNAL.items()},
    )
    p = campaign.model.from_columns({**p, "f0": np.array([111.06])})
    track = frequencies(campaign.model, data, p)
    rows, columns = np.arange(len(track)), np.rint(track * 1024).astype(int) - data.first_bin
    quiet, found = data.power.copy(), {}
    for name, added in {
        "steady": 1.5,
        "one detector": 3 * data.detector,
        "burst": 100 * (data.time < START + 4e5),
    }.items():
        data.power[rows, columns] = quiet[rows, columns] + added
        found[name] = diagnose(campaign.bands["111.000"].statistic(data), p, [Line("L1", 111.06, 111.1, "")]).iloc[0]
    assert [row["consistent"] for row in found.values()] == [True, False, False]
    assert found["burst"]["persistence"] < 0.3 and found["one detector"]["z_H1"] < 3
    inside = (data.detector == 1) & (np.rint(track * 1024) >= round(111.06 * 1024))
    assert found["steady"]["line_share"] == pytest.approx(data.weights(2.2, np.sin(-0.4))[inside].sum())


@pytest.mark.long
def test_refined_ranges_hold_the_signal_and_serve_the_f_statistic(config, folder):
    command("refine", "config.yaml", "--top", 3, cwd=folder)
    refined, true_z = (
        pd.read_csv(folder / "out" / "refined.csv"),
        cwtracks.score(config, pd.DataFrame([SIGNAL]))["z"][0],
    )
    assert refined["z"][0] > max(
        true_z - 0.3, finished_results(Campaign.load(folder / "config.yaml")).candidates["z"][0] - 1e-6
    )
    export = json.loads((folder / "out" / "follow_up.json").read_text())[0]
    prior, options = export["pyfstat"]["theta_prior"], export["lalsuite"]
    assert set(prior) == {"F0", "F1", "F2", "Alpha", "Delta", "asini", "period", "tp", "ecc", "argp"}
    tp = SIGNAL["tasc"] + SIGNAL["period"] * round((prior["tp"]["lower"] - SIGNAL["tasc"]) / SIGNAL["period"])
    names = {"F0": "f0", "Alpha": "alpha", "Delta": "delta", "asini": "asini", "period": "period"}
    for name, value in {**{name: SIGNAL[column] for name, column in names.items()}, "tp": tp}.items():
        assert prior[name]["lower"] < value < prior[name]["upper"], name
    # Far less than was searched.
    assert (
        options["FreqBand"] < 0.125 / 25
        and options["orbitasiniBand"] < 6 / 2
        and options["orbitPeriodBand"] < 51840 / 10
    )

    # LALSuite's program takes the options as they are. On a day of data a coarse grid over them finds the signal.
    steps = {f"d{name[:-4]}": value / 2.001 for name, value in options.items() if name.endswith("Band") and value}
    steps |= {"dFreq": 1e-4, "minStartTime": START + 8e6, "maxStartTime": START + 8.16e6}
    pattern = makefakedata(folder / "loud", stretches(100, 6, 180), 110.3, 110.8, signal={**SIGNAL, "h0": 3e-24})
    two_f = []
    for shift in (0, 0.03):
        moved = {**options, **steps, "Freq": options["Freq"] + shift, "outputLoudest": folder / "loudest.txt"}
        run_lal("ComputeFstatistic_v2", DataFiles=pattern, **moved)
        two_f.append(float((folder / "loudest.txt").read_text().split("\ntwoF")[1].split("=")[1].split(";")[0]))
    assert two_f[0] > 100 and two_f[1] < 40


def test_a_file_of_format_1_opens_whole():
    boxes = cwtracks.read_boxes(Path(__file__).parents[1] / "store" / "boxes-format-1.h5")
    assert list(boxes) == ["band", "box", *COLUMNS, "power", "number_count", "z"]
    assert boxes.attrs["settings"]["config"]["model"]["name"] == "binary"
    assert boxes["f0"][boxes["z"].idxmax()] == pytest.approx(SIGNAL["f0"], abs=1e-3)


@pytest.mark.parametrize(("stated", "gps"), [(None, START + 50), (START, START), ("2019-04-01 15:00:00", 1238166018)])
def test_stored_boxes_have_the_ref_time_of_their_config(tmp_path, stated, gps):
    run, model = {"tsft": 10, "start": START, "end": START + 100}, {"name": "isolated", "ref_time": stated}
    settings = {"band": [100, 100.1], "run": run, "config": {"model": model}}
    with hdf5.create(tmp_path / "boxes.h5", "boxes", settings, "") as file:
        hdf5.write_table(file, "boxes", {"f0": [100.0], "f1": [-1e-9]})
    assert cwtracks.read_boxes(tmp_path / "boxes.h5")["ref_time"].tolist() == [gps]


@pytest.mark.long
def test_files_say_what_made_them_and_bad_ones_are_refused(config, folder, tmp_path):
    band = folder / "out" / "bands" / "110.500"
    for path in band.rglob("*.h5"):
        with h5py.File(path) as file:
            assert (file.attrs["format_version"], file.attrs["cwtracks_version"]) == (1, cwtracks.__version__)
            assert json.loads(file.attrs["settings"])["config"]["seed"] == 1
    (tmp_path / "cut.h5").write_bytes((band / "boxes.h5").read_bytes()[:3000])
    with h5py.File(shutil.copy(band / "boxes.h5", tmp_path / "later.h5"), "r+") as file:
        file.attrs["format_version"] = 2
    for path, message in {
        "cut.h5": "truncated",
        "later.h5": "Upgrade",
        "none.h5": "not exist",
        band / "sfts.h5": "kind",
    }.items():
        with pytest.raises(cwtracks.InputError, match=message):
            cwtracks.read_boxes(tmp_path / path)
