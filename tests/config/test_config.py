from pathlib import Path

import numpy as np
import pytest
import yaml
from command import cwtracks

from cwtracks import InputError
from cwtracks.config.schema import load_config, parse_config
from cwtracks.planning.campaign import Campaign
from cwtracks.stages import pipeline

CLEAN = """\
output: out
data:
  simulate: {start: 1238166018, duration_days: 30, sqrt_sn: 1.0e-23}
bands: {starts: [110.5]}
model: {name: binary, asini: [5, 15], period_days: [7, 15]}
search: {templates_per_box: 100000000, min_boxes: 10000}
"""


def load(folder, text, encoding="utf-8"):
    (folder / "config.yaml").write_bytes(text.encode(encoding))
    return load_config(folder / "config.yaml")


@pytest.mark.parametrize(
    ("old", "new", "encoding"),
    [
        ("", "", "utf-8-sig"),
        ("\n", "\r\n", "utf-16"),
        ("100000000, min_boxes: 10000", "1e8, min_boxes: 1e4", "utf-8"),
        ("1238166018", "2019-04-01 15:00:00", "utf-8"),
        ("1.0e-23", "1e-23", "utf-8"),
        ("model: {name: binary, asini", "Model: {Name: Binary, ASINI", "utf-8"),
        ("[110.5]", "110.5", "utf-8"),
        ("period_days: [7, 15]", "Period: [604800, 1.296e6]", "utf-8"),
        ("period_days: [7, 15]", "period_seconds: [604800, 1296000]", "utf-8"),
        ("duration_days: 30", "duration_seconds: 2592000", "utf-8"),
        ("search:", "selection:\n\nsearch:", "utf-8"),
    ],
)
def test_a_config_as_people_save_it_is_the_clean_one(old, new, encoding, tmp_path):
    assert load(tmp_path, CLEAN.replace(old, new), encoding).model_dump() == load(tmp_path, CLEAN).model_dump()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("min_boxes", "min_boxs", "search: `min_boxs` is not a key here. Did you mean `min_boxes`"),
        ("period_days", "period", "model: `period` is in seconds, and no orbit takes 7. For days, write `period_days`"),
        ("period_days", "period_day", "model: `period_day` is not a key here. Did you mean `period_days`"),
        ("period_days", "period: 7e5, period_days", "`period_days` is given twice, as `period` and as `period_days`"),
        ("period_days: [7, 15]", "period: [a week, 1e6]", "model: `period` takes numbers of seconds, not 'a week'"),
        ("bands:", "band:", "Did you mean `bands`"),
        ("sqrt_sn", "sqrtsn", "data.simulate: .* Did you mean `sqrt_sn`"),
        ("binary", "binery", "model.name: .* Did you mean `binary`"),
        ("binary", "'nowhere:Model'", "model.name: .* cannot be loaded"),
        ("binary", "'json:dumps'", "must subclass cwtracks.Model"),
        (", period_days: [7, 15]", "", "model.period_days is missing"),
        ("[5, 15]", "[15, 5]", "model.asini: .* backwards"),
        ("[5, 15]", "[5, 15], alpha: [6.0, 0.3]", r"to cross zero, write \[-0.2832, 0.3\]"),
        ("[5, 15]", "[5, 10, 15]", r"model.asini: expected \[low, high\]"),
        ("[5, 15]", "[5, .nan]", "model.asini.1: it should be a finite number"),
        ("[5, 15]", "[5, 15], delta: [-30, 30]", "model.delta: .* radians"),
        ("[5, 15]", "[5, 15], ecc: [0, 0.5]", "model.ecc: .* first order"),
        ("min_boxes: 10000", "min_boxes: yes", "search.min_boxes: expected a number"),
        (
            "min_boxes: 10000",
            "engine: fast",
            "search.engine: it should be 'auto', 'direct', 'sliding', 'folded' or 'tree'",
        ),
        ("starts: [110.5]", "starts: [110.5, 110.55]", "bands: .* overlap"),
        ("starts: [110.5]", "from: 100, to: 100.3", "bands: .* not a whole number of bands"),
        ("starts: [110.5]", "from: 10, to: 90000", "bands: .* split"),
        ("starts: [110.5]}", "starts: [110.5, 111]}\nselection: {budget: 1}", "selection.budget: 1 is less"),
        ("output: out", "output: out\noutput: other", "line 2: `output` is given twice"),
        ("output: out", "output: '{a}'", "output: .* braces"),
        ("output: out", "output: runs/<name>", "output: .* <name>, in angle brackets"),
        ("starts: [110.5]", "from: 110.625, to: 110.5", "bands: `from`, 110.625 Hz, must lie below `to`"),
        ("duration_days: 30", "end: 2019-03-01", "data.simulate: end must come after start"),
        ("1.0e-23", "1e-46", "data.simulate.sqrt_sn: 1e-46 is a PSD. Give its square root, 1e-23"),
        ("1.0e-23", "{H1: 1e-23, L1: 1e-46}", "sqrt_sn.L1: 1e-46 is a PSD"),
        ("1.0e-23", "1e-23, asd_column: 2", "asd_column chooses"),
        ("1.0e-23", "1e-23, signals: {f0: 100}", "data.simulate.signals: expected a list"),
        ("start: 1238166018, duration_days: 30", "timestamps: [a, b]", "timestamps: a list .* {H1: a, L1: b}"),
        ("  simulate", "\u00a0\u00a0simulate", "line 3: has a no-break space"),
        ("name: binary", "name:\u00a0binary", "line 5: has a no-break space"),
        ("min_boxes: 10000}", "min_boxs: 1} # a\u00a0note", "`min_boxs` is not a key here"),
        ("min_boxes: 10000", "oversampling: yes", "search.oversampling: expected a number"),
        ("  simulate", "\tsimulate", "line 3: not valid YAML"),
        (CLEAN, "", "is empty"),
        (CLEAN, "- 1", "key: value"),
        ("[110.5]", "[1500]", "Tsft of at most"),
        ("100000000", "1000", "boxes, more than the limit .* split"),
        ("min_boxes: 10000", "min_boxes: 300000, boxes_per_job: 1, engine: sliding", "more than 200,000 jobs.* split"),
    ],
)
def test_a_mistake_is_refused_by_name(old, new, message, tmp_path):
    with pytest.raises(InputError, match=message):
        pipeline.check(Campaign.of(load(tmp_path, CLEAN.replace(old, new))))


def test_one_value_or_any_collection_stands_for_a_list():
    values = yaml.safe_load(CLEAN)
    for starts, files in [(110.5, Path("a")), (np.array([110.5]), (name for name in "a")), ("110.5", {"a"})]:
        config = parse_config(values | {"bands": {"starts": starts}, "data": {"sfts": files}})
        assert (config.bands.starts, config.data.sfts) == ((110.5,), ("a",))


def test_an_alias_bomb_is_refused(tmp_path):
    levels = ["a0: &a0 [1, 1]"] + [f"a{k}: &a{k} [{', '.join([f'*a{k - 1}'] * 9)}]" for k in range(1, 30)]
    for text in ("\n".join(levels), "a: &a [*a]"):
        with pytest.raises(InputError, match="nested aliases"):
            load(tmp_path, text)


def test_the_command_line_gives_one_message_and_starts_nothing(tmp_path):
    config = yaml.safe_load(CLEAN) | {"data": {"sfts": "nothing/*.sft"}}
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    error = cwtracks("run", "config.yaml", cwd=tmp_path, ok=False).stderr
    assert "nothing/*.sft" in error and len(error.splitlines()) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["config.yaml"]


def test_a_simulations_periods_may_be_in_either_unit(tmp_path):
    def simulated(signal, line):
        star = f"f0: 110.6, alpha: 1, delta: 0, depth: 9, asini: 9, tasc: 1238166018, {signal}"
        more = f"signals: [{{{star}}}], lines: [{{frequency: 110.6, depth: 3, wander: 0.01, {line}}}], sqrt_sn"
        return load(tmp_path, CLEAN.replace("sqrt_sn", more)).data.simulate

    found = simulated("period_days: 9.5", "wander_seconds: 43200")
    assert found == simulated("period: 820800", "wander_days: 0.5")
    assert (found.signals[0].period, found.lines[0].wander_days) == (820800, 0.5)
