"""The follow-up inside a campaign of three bands, with a signal where the first two meet."""

import io
import os
import shutil
import signal
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from command import cwtracks as command
from command import save
from scenes import START, Scene, finish, table

import cwtracks
from cwtracks.candidates.follow import vetoes
from cwtracks.candidates.follow.follower import Follower
from cwtracks.config.schema import parse_config
from cwtracks.errors import InputError
from cwtracks.planning import follow_up
from cwtracks.planning.campaign import Campaign
from cwtracks.results.injections import InjectionResults
from cwtracks.runner.completion import conclude
from cwtracks.runner.status import describe
from cwtracks.stages import follow, inject, select, tables
from cwtracks.statistic.signal import Signal
from cwtracks.store import hdf5
from cwtracks.store.layout import checkpoint_of

pytestmark = pytest.mark.long

SIGNAL = {"f0": 100.2497, "alpha": 2.05, "delta": 0.35, "depth": 6}


def config_in(folder, signals=(SIGNAL,), **sections):
    return {
        "output": str(folder / "out"),
        "data": {"simulate": {"start": START, "duration_days": 2, "sqrt_sn": 1e-23, "signals": list(signals)}},
        "bands": {"starts": [100, 100.25, 100.75], "width": 0.25},
        "model": {"name": "isolated", "alpha": [2.0, 2.1], "delta": [0.3, 0.4]},
        "search": {"engine": "sliding", "oversampling": 100, "min_boxes": 60},
        "selection": {"n_cand": [2, 8], "mismatch_trials": 10},
        "injections": {"per_depth": 4},
        "follow_up": True,
        **sections,
    }


def campaign_in(folder, **sections):
    return Campaign.of(parse_config(config_in(folder, **sections)))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("follow")
    finish(campaign_in(folder))
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    shutil.copytree(finished / "out", tmp_path / "out")
    return tmp_path


def test_every_box_ends_on_a_peak_and_two_bands_give_one_signal(finished):
    verdicts, candidates = table(finished, "verdicts"), table(finished, "candidates")
    assert verdicts["verdict"].tolist() == ["signal"] + ["noise"] * (len(verdicts) - 1)
    assert verdicts["boxes"].sum() == len(candidates)
    best = verdicts.iloc[0]
    assert (best["z"], best["box"]) == tuple(candidates.iloc[0][["z", "box"]])
    assert abs(best["f0"] - SIGNAL["f0"]) < 4 * best["f0_error"] < 2e-5
    assert (candidates.groupby("band")["z"].max()[:100.25] > 20).all()


def test_only_a_band_without_a_signal_has_an_upper_limit(finished):
    limits = table(finished, "sensitivity").query("chosen").set_index("band")
    assert limits["upper_limit"].to_dict() == {100: False, 100.25: True, 100.75: True}


def test_the_last_line_and_the_report_lead_with_the_verdict(finished):
    assert conclude(campaign_in(finished)).splitlines()[-1].startswith("One confirmed signal: f0 = 100.249")
    page = (finished / "out" / "report.html").read_text(encoding="utf-8")
    assert "<h1>One confirmed signal" in page and "z against coherence time" in page
    assert "follow" in describe(campaign_in(finished)).splitlines()[2].split()


def test_without_a_signal_they_lead_with_the_limits(folder):
    campaign = finish(campaign_in(folder, bands={"starts": [100.75], "width": 0.25}))
    h0 = table(folder, "sensitivity").query("chosen")["h0_95"].item()
    assert conclude(campaign).endswith(f"No signal. Upper limit at 95 %: h0 < {h0:.2e}, in 1 of 1 bands.")
    assert "<h1>No signal</h1>" in (folder / "out" / "report.html").read_text(encoding="utf-8")


def test_a_follow_up_that_loses_a_fifth_of_all_signals_gives_no_limit(folder, monkeypatch):
    confirms = Follower.confirms
    monkeypatch.setattr(
        Follower, "confirms", lambda *args: confirms(*args) if args[-1] % 5 else (-1, np.zeros(9), "lost")
    )
    shutil.rmtree(folder / "out" / "bands" / "100.750" / "inject")
    finish(campaign_in(folder))
    row = table(folder, "sensitivity").iloc[-1]
    assert row["lost_in_follow_up"] >= 3 and np.isnan(row["h0_95"]) and not row["upper_limit"]
    assert "confirms too few" in row["note"] and 'id="unconfirmed"' in (folder / "out" / "report.html").read_text(
        "utf-8"
    )


def test_weak_signals_that_the_follow_up_loses_lower_the_depth(finished):
    result = tables.finished_results(campaign_in(finished)).bands["100.750"]
    choice, injected = result.chosen, result.injection_counts[result.chosen.n_cand]
    depths, curve = result.probability(choice, confirmed=False)
    found = np.interp(injected.depth, depths, curve)
    # As many again as the search misses, so that 95 % is left where the search alone reaches 97.5 %.
    lost = 1000 * (curve[0] - found) * found
    result.injection_results = InjectionResults(
        {choice.n_cand: replace(injected, total=1000 + 0 * injected.total, lost=lost)}, 0.0
    )
    expected = cwtracks.estimate(config_in(finished), 100.75).depth(
        choice.n_reject, choice.n_cand, (0.95 + curve[0]) / 2
    )
    assert result.depth(choice) == pytest.approx(expected, rel=0.01) and expected < 0.97 * choice.depth


def test_a_stopped_job_continues_to_the_same_rows(finished, folder, monkeypatch):
    campaign, calls, original = campaign_in(folder), [], Follower._outcome
    job = follow.STAGE.jobs(campaign)[-1]
    shutil.rmtree(job.path("outcomes").parent)

    def stopping(*args, only_if_plain):
        calls.extend([args[2]] * only_if_plain)
        if len(calls) == 2:
            os.kill(os.getpid(), signal.SIGTERM)
        return original(*args, only_if_plain)

    monkeypatch.setattr(Follower, "_outcome", stopping)
    with pytest.raises(SystemExit):
        job.execute()
    assert checkpoint_of(job.path("outcomes")).exists() and not job.is_done
    assert "begun" in describe(campaign).splitlines()[5] and "%" in describe(campaign)
    finish(campaign)
    assert len(calls) == len(set(calls)) > 2
    pd.testing.assert_frame_equal(table(folder, "verdicts"), table(finished, "verdicts"))


def test_a_stopped_injection_job_continues_to_the_same_rows(folder, monkeypatch):
    job, serials, confirms = inject.STAGE.jobs(campaign_in(folder))[-1], [], Follower.confirms

    def rows():
        with hdf5.read(job.path("injections"), "injections") as file:
            return hdf5.read_arrays(file["injections"])

    def stopping(*args):
        serials.append(args[-1])
        if len(serials) == 5:
            os.kill(os.getpid(), signal.SIGTERM)
        return confirms(*args)

    before = rows()
    shutil.rmtree(job.path("injections").parent)
    monkeypatch.setattr(Follower, "confirms", stopping)
    with pytest.raises(SystemExit):
        job.execute()
    job.execute()
    assert serials == list(job.span)
    np.testing.assert_equal(rows(), before)


def test_several_jobs_find_the_signal_once(finished, folder, monkeypatch):
    monkeypatch.setattr(follow_up, "job_count", lambda seconds: 3)
    campaign = finish(campaign_in(folder))
    assert len(follow.STAGE.jobs(campaign)) == 9
    verdicts, before = table(folder, "verdicts"), table(finished, "verdicts")
    assert (verdicts["verdict"] == "signal").sum() == 1 and verdicts["boxes"].sum() == before["boxes"].sum()
    assert verdicts["two_f"][0] == pytest.approx(before["two_f"][0], rel=1e-3)


def test_a_budget_limits_what_is_followed(folder):
    finish(
        campaign_in(
            folder, selection={"n_cand": [2, 50], "budget": 9, "mismatch_trials": 10}, injections={"per_depth": 0}
        )
    )
    candidates, depths = table(folder, "candidates"), table(folder, "sensitivity").query("band == 100.75")
    assert table(folder, "verdicts")["boxes"].sum() == len(candidates)
    assert (candidates["status"] == "selected").sum() <= 9
    assert depths.query("chosen")["upper_limit"].item() and not depths.query("n_cand == 50")["upper_limit"].item()


def test_turning_it_off_redoes_no_search_and_leaves_no_verdicts(finished, folder):
    on, off = campaign_in(folder), campaign_in(folder, follow_up=False)
    assert not follow.STAGE.jobs(off) and all(job.is_done for job in select.STAGE.jobs(off))
    assert not any(job.is_done for job in inject.STAGE.jobs(off)) and all(job.is_done for job in inject.STAGE.jobs(on))
    stricter = campaign_in(folder, follow_up={"false_alarm": 1e-4})
    assert not any(job.is_done for job in follow.STAGE.jobs(stricter))
    finish(campaign_in(folder, follow_up=False, injections={"per_depth": 0}))
    assert not (folder / "out" / "verdicts.csv").exists() and "upper_limit" not in table(folder, "sensitivity")
    assert "the rejected\nones as well as the selected" in (folder / "out" / "report.html").read_text(encoding="utf-8")


def test_the_plan_counts_it(tmp_path):
    on, off = (cwtracks.plan(config_in(tmp_path, follow_up=value)) for value in ("yes", False))
    assert on["follow_hours"] > 0 == off["follow_hours"] and on["all_jobs"] == off["all_jobs"] + 3


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ("maybe", "follow_up: expected true, false"),
        ({"false_alarms": 0.1}, "Did you mean `false_alarm`"),
        ({"false_dismissal": 5}, "follow_up.false_dismissal: it should be less than 0.5"),
    ],
)
def test_bad_settings_are_named(tmp_path, value, words):
    with pytest.raises(InputError, match=words):
        campaign_in(tmp_path, follow_up=value)


def test_a_table_of_verdicts_can_be_followed_and_scored_again(finished):
    config, verdicts = config_in(finished), table(finished, "verdicts").head(2)
    again = cwtracks.follow(config, verdicts)
    assert set(again) == set(verdicts) and again["verdict"].tolist() == ["signal", "noise"]
    assert again["two_f"][0] == pytest.approx(verdicts["two_f"][0], rel=1e-3)
    assert cwtracks.score(config, verdicts)["z"][0] == pytest.approx(verdicts["z"][0], rel=0.1)
    assert cwtracks.follow(config, verdicts[:0]).empty


def test_rows_beyond_the_searchs_bands_and_ranges_are_followed(tmp_path):
    star = {**SIGNAL, "f0": 100.9, "f1": -2e-8}
    config = config_in(tmp_path, [star], bands={"starts": [100], "width": 0.25})
    rows = cwtracks.follow(config, pd.DataFrame([star, {**star, "f0": 100.4}]).drop(columns="depth"))
    assert rows["verdict"].tolist() == ["signal", "noise"] and rows["z"][0] > 50
    assert abs(rows["f1"][0] - star["f1"]) < 4 * rows["f1_error"][0] < 1e-9


def test_a_star_that_looks_like_a_line_is_confirmed_neither_in_the_data_nor_as_an_injection(tmp_path):
    """Above the Earth's pole, with two days of data. Else the band would quote a limit below the star's h0."""
    star = {"f0": 100.1, "alpha": 2.05, "delta": 1.56, "f1": 0.0}
    model = {"name": "isolated", "alpha": [2.0, 2.1], "delta": [0.3, 0.4]}
    row = cwtracks.follow(config_in(tmp_path, [{**star, "depth": 6}]), pd.DataFrame([star])).iloc[0]
    assert (row["verdict"], row["reason"]) == ("undecided", vetoes.LIKE_A_LINE)
    scene = Scene(tmp_path, config_in(tmp_path, [])["data"], model, 100, 0.25)
    follower, p = follow_up.follower_of(scene.band, scene.statistic, scene.sfts), scene.template(star)
    assert follower.confirms(Signal(p, 1.0, 0.0), 1e-23 / 6, [p], 0)[0] == -1


def test_the_workflow_and_the_command_give_the_same_verdict(folder):
    """With a budget, which makes every band's follow-up wait for all the others."""
    selection = {"n_cand": [2, 8], "budget": 4, "mismatch_trials": 10}
    bands, none = {"starts": [100], "width": 0.25}, {"per_depth": 0}
    config = save(config_in(folder, bands=bands, selection=selection, injections=none), folder)
    assert "One confirmed signal" in command("run", config, "--cores", 1, cwd=folder).stdout.splitlines()[-1]
    (folder / "mine.csv").write_text("name,Freq,Alpha,Delta\n=1+1,100.2499,2.06,0.36\n")
    (row,) = pd.read_csv(io.StringIO(command("follow", config, "mine.csv", cwd=folder).stdout)).to_dict("records")
    assert (row["verdict"], row["name"]) == ("signal", "'=1+1") and "Freq" not in row
    assert np.isclose(row["two_f"], table(folder, "verdicts")["two_f"][0], rtol=1e-3)
