"""A statistic and an engine that share no code with the paper's, each entered in its list and nowhere else."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from scenes import START, config_of, response, run_stages, simulated, stretches

import cwtracks
from cwtracks.config.schema import parse_config
from cwtracks.data.spectrogram import normalise
from cwtracks.engine import choice as engines
from cwtracks.engine.lookup.engine import Direct
from cwtracks.kernels.tracks import DetectorMotion
from cwtracks.physics.sky import direction
from cwtracks.planning.campaign import Campaign
from cwtracks.stages import pipeline
from cwtracks.stages.tables import finished_results
from cwtracks.statistic import choice
from cwtracks.statistic.base import PartScores, Scores
from cwtracks.statistic.detection import DetectionStatistic, ExpectedSensitivity
from cwtracks.statistic.signal import MOST_SIGNALS, STRIP, Response
from cwtracks.statistic.table import PAD, InjectionStrips, Rows, Table
from cwtracks.statistic.tail import GaussianNoise

SIGNAL = {"f0": 110.51, "alpha": 2.2, "delta": -0.4, "asini": 11.0, "period": 8.2e5, "tasc": START + 3e5}
MODEL = {"name": "binary", "asini": [9, 13], "period_days": [9.4, 9.6], "alpha": 2.2, "delta": -0.4}
N_SFTS, ETA = 320, 0.7637
DEVIATION = 2.04 * np.sqrt(N_SFTS)


def no_cap(z_count):
    return z_count + 100


class Unweighted(DetectionStatistic):
    """The plain sum of the power of independent rectangular SFTs, in NumPy. It is its own number count."""

    name, reads_sfts = "unweighted", True

    def __init__(self, spectrogram, model, settings, sfts):
        super().__init__(spectrogram, model, settings, sfts)
        assert len(sfts.data) == N_SFTS and settings["key"] >= 77
        self.powers = spectrogram.power[None]
        data, correlations = spectrogram, np.eye(17)[8]
        self.rows = Rows(np.arange(N_SFTS), data.time, data.detector, data.states.velocity, 2, correlations)

    @classmethod
    def settings_in(cls, search):
        """A key that the paper's digest ignores stands in for one of its own."""
        return {"key": search["checkpoint_minutes"]} if search["checkpoint_minutes"] >= 77 else None

    def table(self, centres, room=1, injection_index=None):
        """Each injection's strip replaces all columns, and the first one also serves as the ordinary data."""
        data = self.spectrogram
        motion = DetectorMotion(data.time - self.model.run.middle, data.states.velocity.T, data.states.position.T)
        excess = np.pad(self.powers - data.moments.mean, ((0, 0), (0, 0), (PAD, PAD))).astype(np.float32)
        values = np.stack([np.concatenate([excess[0], *excess], axis=1)] * 2)
        strips = InjectionStrips(np.zeros(excess.shape[:2], np.int32), excess.shape[2])
        views = np.full((room, N_SFTS), 1 / DEVIATION, np.float32), np.ones(room, np.float32)
        injection_index = np.resize(0 if injection_index is None else injection_index, room).astype(np.int32)
        return Table(
            motion,
            float(data.first_bin - PAD),
            np.int32(excess.shape[2]),
            values,
            *views,
            injection_index,
            strips,
            self.model,
            no_cap,
        )

    def _terms(self, p, injection_index=None):
        data, p = self.spectrogram, {name: value[:, None] for name, value in p.items()}
        t, states = data.time - self.model.run.middle, data.states
        bins = p["f0"] * data.tsft + self.model.observed(p, direction(p), t, states.velocity, states.position, np)
        injection_index = 0 if injection_index is None else injection_index[:, None]
        power = self.powers[injection_index, np.arange(N_SFTS), np.rint(bins).astype(int) - data.first_bin]
        return (power.astype(float) - data.moments.mean) / DEVIATION

    def score(self, p, injection_index=None):
        z = self._terms(p, injection_index).sum(axis=1)
        return Scores(z, z, z, {"power": 2 + z * DEVIATION / N_SFTS, "number_count": 0 * z})

    def score_parts(self, p, stretches):
        terms = self._terms(p).T.reshape(2, stretches, -1, len(p["f0"]))
        by_detector = terms.sum(axis=(1, 2)) * np.sqrt(2)
        expected = np.stack([by_detector.mean(axis=0)] * 2)
        return PartScores(terms.sum(axis=(0, 2)) * np.sqrt(stretches), by_detector, expected)

    def z_by_sft(self, one):
        return self._terms(one)[0]

    def noise(self, one):
        return GaussianNoise(N_SFTS)

    def response(self, one):
        a, b = self.spectrogram.states.patterns(one["alpha"][0], one["sin_delta"][0])
        return Response(ETA * 1024 * np.array([a @ a, b @ b, a @ b]) / DEVIATION, 4 / DEVIATION)

    def mean_z_at_unit_depth(self, signals):
        return np.array([ETA * 1024 * (np.abs(response(self.spectrogram, x)) ** 2).sum() / DEVIATION for x in signals])

    def injector(self, sfts):
        def add(waves, h0):
            added = self._placed(waves, sfts.first_bin, sfts.data.shape[1]) * h0.astype(np.float32)[:, None, None]
            return self._with(
                [normalise(replace(sfts, data=sfts.data + x), self.spectrogram.states).power for x in added]
            )

        return add

    def without_noise(self, waves, h0_squared):
        data = self.spectrogram
        strips = self._placed(waves, data.first_bin - STRIP, data.power.shape[1] + 2 * STRIP)[..., STRIP:-STRIP]
        scale = 4 * h0_squared / (1024 * data.sqrt_sn**2)
        return self._with(data.moments.mean + np.abs(strips) ** 2 * scale[:, None, None])

    def _with(self, powers):
        other = copy.copy(self)
        other.powers = np.resize(powers, (MOST_SIGNALS, *self.powers.shape[1:]))  # one shape, to compile once
        return other

    @classmethod
    def expected_sensitivity(cls, settings, exposure):
        n_sfts, tsft = sum(exposure.n_sfts.values()), exposure.tsft
        mean_z, near = ETA * tsft * 0.4 * n_sfts / DEVIATION, np.array([0.0, 1.0, 0.0])
        return ExpectedSensitivity(
            GaussianNoise(n_sfts), 1.0, mean_z, 4 / DEVIATION, np.array([-1.0, 0.0, 1.0]), near, near
        )

    @staticmethod
    def _placed(waves, first_bin, n_bins):
        first_bins, strips = (np.asarray(x)[: waves.n_signals] for x in waves[1:])
        out = np.zeros((len(strips), N_SFTS, n_bins), np.complex64)
        np.put_along_axis(out, first_bins[..., None] - first_bin + np.arange(STRIP), strips, axis=2)
        return out


class Stamping(Direct):
    """Keeps a column of its own from the search, and insists on it in every injection."""

    name, state_columns = "stamping", ("stamp",)
    seen = []  # noqa: RUF012

    def finish(self, statistic, boxes, toplist):
        return super().finish(statistic, boxes, toplist).assign(stamp=7 * np.array(boxes))

    def around(self, signals, statistic, state=None):
        self.seen.append(state)
        return super().around(signals, statistic)


def campaign_of(folder, engine, **search):
    starts = stretches(N_SFTS // 4, 2, 60, overlap=0)
    data = simulated(folder, starts, window="rectangular", overlap=0, signals=[{**SIGNAL, "depth": 12}])
    small = {"selection": {"n_cand": 2, "mismatch_trials": 10}, "injections": {"per_depth": 2}}
    config = config_of(folder, data, MODEL, width=0.03125, search={"engine": engine, "min_boxes": 4} | search, **small)
    return config, Campaign.of(parse_config(config))


@pytest.mark.long
@pytest.mark.parametrize("engine", ["direct", "sliding", "folded"])
def test_every_stage_serves_a_new_statistic(engine, tmp_path, monkeypatch):
    monkeypatch.setattr(choice, "STATISTICS", [Unweighted, *choice.STATISTICS])
    config, campaign = campaign_of(tmp_path, engine, checkpoint_minutes=77)
    run_stages(campaign, *(stage.name for stage in pipeline.STAGES))
    results = finished_results(campaign)
    best, true = results.candidates.iloc[0], cwtracks.score(config, results.candidates[:1].assign(**SIGNAL)).iloc[0]
    assert best["z"] > 0.8 * true["z"] > 12 and best["signal_like"] and best["number_count"] == 0
    assert abs(results.sensitivity["mismatch"][0] - cwtracks.plan(config)["mismatch"]) < 0.2
    for other in (10, 78):  # the paper's statistic, and other settings
        assert finished_results(campaign_of(tmp_path, engine, checkpoint_minutes=other)[1]).unfinished


@pytest.mark.long
def test_a_new_engine_gets_its_own_state_back(tmp_path, monkeypatch):
    monkeypatch.setitem(engines.ENGINES, Stamping.name, Stamping)
    config, campaign = campaign_of(tmp_path, "stamping", oversampling=0.5)
    run_stages(campaign)
    boxes = cwtracks.read_boxes(campaign.layout.boxes("110.500"))
    assert list(Stamping.seen[-1]["stamp"]) == list(7 * boxes["box"])
    assert "stamp" not in {*boxes, *cwtracks.search(config, 110.5), *finished_results(campaign).candidates}
