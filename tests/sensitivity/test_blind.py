"""Whole blind searches for LALSuite's signals find what the injections and the limit promise."""

from dataclasses import replace

import blind
import numpy as np
import pytest
import random_campaigns
from common import Study, bins_from_signal
from scenes import PAPER_MODEL, Scene, config_of, simulated, stretches

from cwtracks.sensitivity.injections import as_table, detected, inject
from cwtracks.sensitivity.selection import Ranking
from cwtracks.statistic.signal import Signal, templates_of

MODEL = PAPER_MODEL | {"asini": [1, 3], "period_days": [12, 14], "alpha": [1.0, 1.35], "delta": [0.3, 0.7]}


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """Its band is narrow, so a signal has a large share in each SFT's weight, and in each box."""
    folder, search = tmp_path_factory.mktemp("blind"), {"engine": "folded", "coherence": 2000, "min_boxes": 40}
    return Study(config_of(folder, simulated(folder, stretches(24, 34, 100)), MODEL, 80.0, 0.06, search=search))


@pytest.mark.long
def test_a_semicoherent_injection_is_as_loud_as_lalsuites_signal(scene):
    statistic, sfts, ratios = scene.statistic, scene.sfts, []
    injector = statistic.injector(sfts)
    for signal in Signal.draw_many(scene.band.region, [3], range(8)):
        h0 = scene.data.sqrt_sn * np.sqrt(7 / statistic.mean_z_at_unit_depth([signal]))
        # The signal's beat with the noise cancels between its two signs.
        both, noise = [signal, replace(signal, phi0=signal.phi0 + np.pi)], statistic.score(signal.p).z[0]
        real = [blind.with_signal(scene, each, h0[0]).score(signal.p).z[0] for each in both]
        injected = injector(statistic.waveforms(both), h0.repeat(2)).score(templates_of(both), np.arange(2)).z
        ratios.append((injected.mean() - noise) / (np.mean(real) - noise))
    assert np.mean(ratios) == pytest.approx(1, abs=0.01)


@pytest.mark.long
def test_injections_are_no_kinder_than_a_blind_search(scene):
    signals = [replace(x, cosi=0.2) for x in Signal.draw_many(scene.band.region, [4], range(128))]
    h0 = scene.data.sqrt_sn * np.sqrt(7.5 / scene.statistic.mean_z_at_unit_depth(signals).mean())
    whole = sum(blind.found_blind(scene, signal, h0) for signal in signals)
    assert 50 < whole < 120 and 0.88 * whole < sum(blind.found_injected(scene, signals, h0)) < 1.02 * whole


def test_a_box_of_noise_does_not_find_a_signal_that_only_crosses_its_track(tmp_path):
    """So small a bank lies whole among the templates that are searched near an injection."""
    model, search = {"name": "isolated", "alpha": 2.2, "delta": -0.4}, {"engine": "direct", "number_count_sigmas": None}
    scene = Scene(tmp_path, simulated(tmp_path, stretches(40, 5, 180)), model, search=search)
    table = as_table(list(inject(scene.engine, scene.statistic, scene.sfts, [1e3], range(64))))
    assert detected(table, Ranking.of(scene.boxes["z"].to_numpy() - 0.01).thresholds(0, 1)).mean() < 0.1

    signal = Signal.draw(scene.region, 5, 0)
    rows = scene.engine.around(signal.p, scene.statistic)(scene.statistic)
    assert len(scene.engine.detections(rows, signal.p, scene.statistic)) == 0
    assert len(rows) and bins_from_signal(scene.statistic, rows, signal).min() > 1


def test_what_rivals_gain_has_its_closed_form_where_only_the_frequency_is_sought(tmp_path):
    """Two frequencies that are uniform in B bins lie d apart with the density 2 (B - d) / B²."""
    scene = Scene(tmp_path, simulated(tmp_path, stretches(4, 5, 180)), {"name": "isolated", "alpha": 2, "delta": 0.4})
    bins, z = scene.region.bins, np.array([0, 5, 10])
    d = np.linspace(1, bins, 20001)
    gain = np.trapezoid(2 * (bins - d) / bins**2 * np.expm1(3 * z[:, None] * np.sinc(d) ** 2), d)
    assert scene.engine.rise_in_band(z) == pytest.approx(np.log1p(gain) / 3, rel=0.15, abs=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("seed", [12, 19, 25])
def test_a_random_campaign_finds_95_percent_of_signals_at_its_limit(seed, tmp_path):
    """Between them these have every engine, both models and statistics, and every fault."""
    checked = random_campaigns.check(seed, tmp_path, count=20)
    assert len(checked.found) == 20 and checked.p_value > 0.05
