"""Users' tables of templates: a column that describes the track is used or refused."""

import io
import math
from dataclasses import dataclass

import lalpulsar
import numpy as np
import pandas as pd
import pytest
from command import cwtracks as command
from command import save
from hypothesis import given, settings
from hypothesis import strategies as st
from lal_programs import run_lal
from scenes import config_of, run_stages

import cwtracks
from cwtracks import Binary, InputError, Isolated
from cwtracks.commands.template_tables import parameters, read_templates
from cwtracks.config.schema import parse_config
from cwtracks.models import Run
from cwtracks.planning.campaign import Campaign

START = 1238166018
RUN = Run(1024, START, START + 3 * 86400)
ISOLATED = Isolated(run=RUN)
CIRCULAR = Binary(run=RUN, asini=(5, 15), period_days=(7, 15))
FULL = Binary(run=RUN, asini=(5, 15), period_days=(7, 15), ecc=(0, 0.1), f1=(-1e-9, 0), f2=(0, 1e-17))
SKY = {"f0": 110.56, "alpha": 1.2, "delta": -0.4}
ORBIT = {"asini": 10.0, "period": 8e5, "tasc": START + 1e5}
TEMPLATE = SKY | ORBIT | {"ecc": 0.05, "argp": 2.0, "f1": -1e-9, "f2": 1e-18}
TP = ORBIT["tasc"] + 8e5 / math.pi
LALSUITE = ["Freq", "Alpha", "Delta", "orbitasini", "orbitPeriod", "orbitTp", "orbitEcc", "orbitArgp", "f1dot", "f2dot"]
PYFSTAT = ["F0", "Alpha", "Delta", "asini", "period", "tp", "ecc", "argp", "F1", "F2"]


def columns_of(model, table):
    table = pd.DataFrame([table]) if isinstance(table, dict) else table
    p = parameters(model, table, "the table")
    return {name: values.tolist()[0] for name, values in model.to_columns(p).items()}


def same(columns):
    return pytest.approx(columns, rel=1e-13, abs=0)


@pytest.fixture
def read(tmp_path):
    def read(text, model=ISOLATED):
        (tmp_path / "t.csv").write_text(text, "utf-8")
        return read_templates(tmp_path / "t.csv", model)

    return read


@pytest.mark.parametrize("names", [LALSUITE, PYFSTAT])
def test_lalsuite_and_pyfstat_names_give_the_same_template(names):
    row = dict(zip(names, (TEMPLATE | {"tasc": TP}).values(), strict=True))
    assert columns_of(FULL, row) == same(columns_of(FULL, TEMPLATE))


def test_spins_move_to_the_reference_time_as_in_lalsuite():
    spins = np.zeros(lalpulsar.PULSAR_MAX_SPINS)
    spins[:3] = TEMPLATE["f0"], TEMPLATE["f1"], TEMPLATE["f2"]
    moved = lalpulsar.ExtrapolatePulsarSpins(spins, RUN.middle - 1.2e9)
    expected = columns_of(FULL, TEMPLATE | {"f0": moved[0], "f1": moved[1]})
    assert abs(expected["f0"] - TEMPLATE["f0"]) > 0.03
    for name in ("ref_time", "refTime", "tref"):
        assert columns_of(FULL, TEMPLATE | {name: 1.2e9}) == same(expected)
    assert columns_of(FULL, pd.DataFrame([TEMPLATE | {"tref": 1.2e9}]).set_index("tref")) == same(expected)
    assert columns_of(FULL, TEMPLATE | {"tref": pd.Timestamp("2018-01-14 21:19:42")}) == same(expected)


@settings(derandomize=True, database=None, deadline=None, max_examples=120)
@given(
    model=st.sampled_from([ISOLATED, CIRCULAR, FULL]),
    name=st.sampled_from([*LALSUITE, *PYFSTAT, "refTime", "tref", "tasc", "F3", "f4dot", "period_days", "RA", "fdot"]),
    spell=st.sampled_from([str, str.lower, str.upper, " {} ".format]),
    alone=st.booleans(),
)
def test_no_column_of_the_track_is_passed_over(model, name, spell, alone):
    """Two tables that differ in one such column never give one template."""
    base = {column: TEMPLATE[column] for column in model.columns if not (alone and column == name.lower())}
    # In a circle argp only places tp, and without spin-down the reference time has no effect.
    if model is CIRCULAR and ("argp" in name.lower() or "ref" in name.lower()):
        base |= {"tp": base.pop("tasc")} if "argp" in name.lower() else {"f1": 1e-9}
    size = 1e9 if name.lower().endswith(("tp", "tasc", "ref", "time")) else 1e3 if "period" in name.lower() else 0.1
    found = []
    for value in (size, 1.2345 * size):
        try:
            found.append(columns_of(model, base | {spell(name): value}))
        except InputError as error:
            found.append(error)
    assert found[0] != found[1]


@pytest.mark.parametrize(
    "change",
    [
        {"F3": 0, "f0_low": 1, "FreqBand": 2, "h0": 1e-24, 7: "x", "transientWindowType": "none"},
        {"ra": 68.755, "dec": -22.918, "freq": 110.56, "tp": ORBIT["tasc"] + 8e5},
        {"period": None, "period_days": 8e5 / 86400},
        {"alpha": None, "RA (deg)": math.degrees(1.2), "f0": None, "f0 [Hz]": "110.56"},
        {"tasc": None, "tp": TP, "argp": 2.0, "ecc": 0},
    ],
)
def test_other_spellings_and_harmless_columns_leave_the_template(change):
    row = {name: value for name, value in (SKY | ORBIT | change).items() if value is not None}
    assert columns_of(CIRCULAR, row) == same(columns_of(CIRCULAR, SKY | ORBIT))


@dataclass(frozen=True, kw_only=True)
class Own(Isolated):
    def track(self, p, t, doppler, xp):
        return super().track(p, t, doppler, xp) + 1e-3 * (t > 0)


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (ISOLATED, {"F2": 1e-18}, "values of F2, .* Give model.f2 a range"),
        (ISOLATED, {"ecc": 0.01}, "values of ecc, .* Use the model binary"),
        (CIRCULAR, ORBIT | {"ecc": 0.01}, "values of ecc, .* Give model.ecc a range"),
        (ISOLATED, {"f3dot": 1e-30}, "values of f3dot"),
        (ISOLATED, {"orbitPeriod": 8e5}, "values of orbitPeriod, .* Use the model binary"),
        (ISOLATED, {"Freq": 110.57}, "row 1: Freq is 110.57, which contradicts f0"),
        (ISOLATED, {"f1 [nHz/s]": -1}, "is in nHz/s"),
        (ISOLATED, {"alpha": None, "ra": 1.2}, "ra has no unit"),
        (ISOLATED, {"ref_time": 58574}, "ref_time is 58574. Give it in GPS seconds"),
        (ISOLATED, {"f1": "n/a"}, "row 1, column f1: 'n/a'"),
        (Isolated(run=RUN, f1=(-1e-9, 0)), {}, "lacks the column f1"),
        (CIRCULAR, ORBIT | {"tp": TP}, "tp is .* contradicts tasc"),
        (Own(run=RUN), {"tref": 1.2e9}, "your own model"),
    ],
)
def test_what_cannot_be_used_is_refused(model, change, message):
    with pytest.raises(InputError, match=message):
        columns_of(model, {name: value for name, value in (SKY | change).items() if value is not None})


def test_what_the_config_fixes_may_be_left_out(read, caplog):
    model = Isolated(run=RUN, alpha=(1.2, 1.2), f1=(-1e-9, -1e-9))
    assert columns_of(model, {"f0": 110.56, "delta": -0.4}) == same(SKY | {"f1": -1e-9})
    assert "has no column f1, so it is -1e-09" in caplog.text
    assert columns_of(ISOLATED, read("f0,alpha,delta\n110.56,1.2,-0.4")[1]) == same(SKY | {"f1": 0})
    directed = Isolated(run=RUN, alpha=(1.2, 1.2), delta=(-0.4, -0.4))
    assert columns_of(directed, read("f0\n110.56", directed)[1]) == same(SKY | {"f1": 0})


@pytest.mark.parametrize(
    ("text", "column", "cells", "warning"),
    [
        ("f0,alpha,delta,note\n1,1,0,candidate #3 of O3\n1,1,0,in 50 % of SFTs", "note", None, ""),
        ("name,f0,alpha,delta\nA,1,1,0\n#2,1,1,0\n# B,1,1,0", "name", ["A", "#2"], "line 4: skipped as a comment"),
        ("band,f0,alpha,delta\n#1,1,1,0\n2,2,1,0", "band", ["2"], "line 2: skipped as a comment"),
        ("Candidate #,f0,alpha,delta\n1,110.56,1.2,-0.4", "candidate #", ["1"], ""),
        ("f0,alpha,delta\nHz,rad,rad\n1,1,0\n#2,1,0", "f0", ["1"], "line 2: skipped as a row of units"),
        ("f0,alpha,delta # Hz, rad\n1,1,0 # best, so far", "delta", ["0"], "line 2: skipped as a comment after"),
        ('f0,alpha,delta,modes\n110.125,1.2,0,"1,2"', "modes", ["1,2"], ""),
    ],
)
def test_cells_come_back_whole_and_skipped_text_is_reported(read, text, column, cells, warning, caplog):
    assert list(read(text)[0][column]) == (cells or ["candidate #3 of O3", "in 50 % of SFTs"])
    assert warning in caplog.text if warning else not caplog.text


def test_a_row_of_units_is_heeded(read):
    numbers = read("f0,alpha,delta\n[Hz],[deg],[rad]\n110.56,90,-0.4")[1]
    assert columns_of(ISOLATED, numbers)["alpha"] == pytest.approx(math.pi / 2)
    with pytest.raises(InputError, match="is in mHz"):
        columns_of(ISOLATED, read("f0,alpha,delta\nmHz,rad,rad\n110.56,1.2,-0.4")[1])


def test_a_table_of_computefstatistic_keeps_its_reference_time(read, tmp_path):
    band = {"IFOs": "H1", "sqrtSX": 1e-23, "startTime": START, "duration": 7200, "fmin": 110, "Band": 1}
    run_lal("Makefakedata_v5", **band, randSeed=1, outSFTdir=tmp_path)
    point = {"Freq": 110.56, "Alpha": 1.2, "Delta": -0.4, "f1dot": -1e-9, "refTime": 1228166018}
    run_lal("ComputeFstatistic_v2", **point, DataFiles=tmp_path / "*.sft", outputFstat=tmp_path / "twoF")
    numbers = read((tmp_path / "twoF").read_text())[1]
    assert columns_of(ISOLATED, numbers) == same(SKY | {"f0": 110.56 - 1e-9 * (RUN.middle - 1228166018), "f1": -1e-9})


def test_one_signal_scores_the_same_at_any_reference_time(tmp_path):
    signal = SKY | {"f1": -1e-9, "ref_time": START - 1e7}
    config = {
        "output": str(tmp_path / "out"),
        "data": {
            "simulate": {"start": START, "duration_days": 1, "sqrt_sn": 1e-23, "signals": [signal | {"depth": 5}]}
        },
        "bands": {"starts": [110.5]},
        "model": {"name": "isolated", "f1": [-2e-9, 0]},
    }
    table = pd.DataFrame([signal, signal | {"f0": 110.55, "ref_time": START}])
    table.to_csv(tmp_path / "t.csv", index=False)
    scored = pd.read_csv(io.StringIO(command("score", save(config, tmp_path), "t.csv", cwd=tmp_path).stdout))
    pd.testing.assert_frame_equal(scored[list(table)], table)
    assert scored["z"][0] == pytest.approx(scored["z"][1]) and scored["z"][0] > 50
    assert list(cwtracks.score(config, table.rename(columns={"ref_time": "tref"}))["z"]) == pytest.approx(scored["z"])
    with pytest.raises(InputError, match="values of F2"):
        cwtracks.refine(config, table.assign(band=110.5, box=0, F2=1e-18))


@pytest.mark.long
def test_every_table_with_a_spin_down_says_when_it_holds(tmp_path):
    epoch, signal = START - 1e7, SKY | {"f1": -1e-9}
    simulate = {
        "start": START,
        "duration_days": 1,
        "sqrt_sn": 1e-23,
        "signals": [signal | {"ref_time": epoch, "depth": 5}],
    }
    model = {"name": "isolated", "alpha": 1.2, "delta": -0.4, "f1": [-2e-9, 0], "ref_time": epoch}
    little = {"selection": {"n_cand": 1, "mismatch_trials": 10}, "injections": {"per_depth": 0}, "follow_up": True}
    config = config_of(tmp_path, {"simulate": simulate}, model, search={"oversampling": 100}, **little)
    run_stages(campaign := Campaign.of(parse_config(config)))
    run_stages(campaign, "tables")
    candidates, verdicts = (pd.read_csv(tmp_path / "out" / f"{name}.csv") for name in ("candidates", "verdicts"))
    tables = [
        candidates,
        verdicts,
        cwtracks.read_boxes(campaign.layout.boxes("110.500")),
        cwtracks.search(config, 110.5),
    ]
    tables += [cwtracks.refine(config, candidates), cwtracks.score(config, pd.DataFrame([signal]))]
    tables.append(cwtracks.follow(config, pd.DataFrame([signal | {"f0": 110.55, "tref": START}])))
    assert [set(table["ref_time"]) for table in tables] == [{epoch}] * 7
    # So a config with another reference time finds the same signal in them.
    other = config | {"output": str(tmp_path / "other"), "model": model | {"ref_time": START}}
    assert cwtracks.score(other, verdicts[:1][[*signal, "ref_time"]])["z"][0] > 50
