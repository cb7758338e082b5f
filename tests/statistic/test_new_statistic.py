"""A statistic and an engine that share no code with the paper's, each entered in its list and nowhere else."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scenes import START, config_of, run_stages, simulated, stretches

import cwtracks
from cwtracks.config.schema import parse_config
from cwtracks.data.detectors import antenna_patterns
from cwtracks.data.spectrogram import normalise
from cwtracks.engine import choice as engines
from cwtracks.engine.lookup import Direct
from cwtracks.kernels.tracks import Orbit
from cwtracks.models.base import direction
from cwtracks.planning.campaign import Campaign
from cwtracks.stages import pipeline
from cwtracks.stages.tables import finished_results
from cwtracks.statistic import choice
from cwtracks.statistic.base import Outlook, PartScores, Response, Scores, Statistic
from cwtracks.statistic.signal import STRIP
from cwtracks.statistic.table import PAD, Rows, Table
from cwtracks.statistic.tail import GaussianNoise

SIGNAL = {"f0": 110.51, "alpha": 2.2, "delta": -0.4, "asini": 11.0, "period": 8.2e5, "tasc": START + 3e5}
MODEL = {"name": "binary", "asini": [9, 13], "period_days": [9.4, 9.6], "alpha": 2.2, "delta": -0.4}
N_SFTS, ETA = 320, 0.7637
DEVIATION = 2.04 * np.sqrt(N_SFTS)


def excess(values, mean, count):
    return values - mean[0][None]


def no_cap(z_count):
    return z_count + 100


class Unweighted(Statistic):
    """The plain sum of the power of independent rectangular SFTs, in NumPy. It is its own number count."""

    name, reads_sfts = "unweighted", True

    def __init__(self, spectrogram, model, settings, sfts):
        super().__init__(spectrogram, model, settings, sfts)
        assert len(sfts.data) == N_SFTS and settings["key"] >= 77
        self.given = settings, sfts

    @classmethod
    def settings_in(cls, search):
        """A key that the paper's digest ignores stands in for one of its own."""
        return {"key": search["checkpoint_minutes"]} if search["checkpoint_minutes"] >= 77 else None

    def table(self, centre):
        data = self.spectrogram
        orbit = (data.time - self.model.run.middle, data.states.velocity.T, data.states.position.T)
        orbit = Orbit(*(jnp.asarray(x, jnp.float32) for x in orbit))
        rows = Rows(orbit, np.arange(N_SFTS), data.time, data.detector, data.states.velocity, 2)
        values = jnp.asarray(np.pad(data.power, ((0, 0), (PAD, PAD)), constant_values=2), jnp.float32)
        mean = jnp.full((2, values.shape[1]), data.moments.mean, jnp.float32)
        weights = jnp.full(N_SFTS, 1 / DEVIATION, jnp.float32)
        return Table(self.model, rows, data.first_bin - PAD, values, mean, weights, 1.0, np.eye(17)[8], excess, no_cap)

    def _terms(self, p):
        data, p = self.spectrogram, {name: value[:, None] for name, value in p.items()}
        t, states = data.time - self.model.run.middle, data.states
        bins = p["f0"] * data.tsft + self.model.observed(p, direction(p), t, states.velocity, states.position, np)
        power = data.power[np.arange(N_SFTS), np.rint(bins).astype(int) - data.first_bin]
        return (power.astype(float) - data.moments.mean) / DEVIATION

    def score(self, p):
        z = self._terms(p).sum(axis=1)
        return Scores(2 + z * DEVIATION / N_SFTS, 0 * z, z, z)

    def score_parts(self, p, stretches):
        terms = self._terms(p).T.reshape(2, stretches, -1, len(p["f0"]))
        by_detector = terms.sum(axis=(1, 2)) * np.sqrt(2)
        return PartScores(terms.sum(axis=(0, 2)) * np.sqrt(stretches), by_detector, by_detector.mean(axis=0))

    def z_by_sft(self, one):
        return self._terms(one)[0]

    def noise(self, one):
        return GaussianNoise(N_SFTS)

    def response(self, one):
        a, b = antenna_patterns(self.spectrogram.states.tensor, one["alpha"][0], one["sin_delta"][0])
        return Response(ETA * 1024 * np.array([a @ a, b @ b, a @ b]) / DEVIATION, 4 / DEVIATION)

    def mean_z_at_unit_depth(self, signal):
        return ETA * 1024 * (np.abs(signal.response(self.spectrogram)) ** 2).sum() / DEVIATION

    def injector(self, sfts):
        def add(wave, h0):
            data = sfts.data + self._placed(wave, sfts.first_bin, sfts.data.shape[1]) * np.float32(h0)
            return Unweighted(normalise(replace(sfts, data=data), self.spectrogram.states), self.model, *self.given)

        return add

    def without_noise(self, wave, h0_squared):
        data = self.spectrogram
        power = (
            np.abs(self._placed(wave, data.first_bin - STRIP, data.power.shape[1] + 2 * STRIP)[:, STRIP:-STRIP]) ** 2
        )
        power = power.astype(float) * 4 * h0_squared / (1024 * data.sqrt_sn**2)
        return Unweighted(replace(data, power=data.moments.mean + power), self.model, *self.given)

    @classmethod
    def outlook(cls, settings, n_sfts, tsft, window, overlap):
        mean_z, near = ETA * tsft * 0.4 * n_sfts / DEVIATION, np.array([0.0, 1.0, 0.0])
        return Outlook(GaussianNoise(n_sfts), 1.0, mean_z, 4 / DEVIATION, np.array([-1.0, 0.0, 1.0]), near, near)

    @staticmethod
    def _placed(wave, first_bin, n_bins):
        out = np.zeros((N_SFTS, n_bins), np.complex64)
        np.put_along_axis(out, wave.first_bins[:, None] - first_bin + np.arange(STRIP), wave.strips, axis=1)
        return out


class Stamping(Direct):
    """Keeps a column of its own from the search, and insists on it in every injection."""

    name, state_columns = "stamping", ("stamp",)
    seen = []  # noqa: RUF012

    def finish(self, statistic, boxes, shortlist):
        return super().finish(statistic, boxes, shortlist).assign(stamp=7 * np.array(boxes))

    def around(self, signal, statistic, state=None):
        self.seen.append(state)
        return super().around(signal, statistic)


def campaign_of(folder, engine, **search):
    starts = stretches(N_SFTS // 4, 2, 60, overlap=0)
    data = simulated(folder, starts, window="rectangular", overlap=0, signals=[{**SIGNAL, "depth": 12}])
    small = {"selection": {"n_cand": 2, "mismatch_trials": 10}, "injections": {"per_depth": 2}}
    config = config_of(folder, data, MODEL, width=0.03125, search={"engine": engine, "min_boxes": 4} | search, **small)
    return config, Campaign.of(parse_config(config))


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


def test_a_new_engine_gets_its_own_state_back(tmp_path, monkeypatch):
    monkeypatch.setitem(engines.ENGINES, Stamping.name, Stamping)
    config, campaign = campaign_of(tmp_path, "stamping", oversampling=0.5)
    run_stages(campaign)
    boxes = cwtracks.read_boxes(campaign.layout.boxes("110.500"))
    assert list(Stamping.seen[-1]["stamp"]) == list(7 * boxes["box"])
    assert "stamp" not in {*boxes, *cwtracks.search(config, 110.5), *finished_results(campaign).candidates}
