"""Whether `h0_95` is right in campaigns drawn at random: `python benchmarks/random_campaigns.py FIRST LAST`.

Each seed gives a small campaign with the faults of real data, which runs from its SFT files to its limit. LALSuite's
signals are then added to the SFTs at that amplitude, one at a time, and the band is screened, cleaned and searched
whole for each. A campaign takes one to two minutes on one core.
"""

import logging
import sys
from dataclasses import dataclass, replace

from common import WORK, finds, header, lal_signal, row

# isort: split
import jax
import numpy as np
import pandas as pd
from random_data import Drawn, draw
from scipy.stats import binomtest

from cwtracks.config.schema import parse_config
from cwtracks.data.screening import screen
from cwtracks.data.spectrogram import normalise
from cwtracks.planning.campaign import Campaign
from cwtracks.stages import pipeline
from cwtracks.stages.prepare import cleaned
from cwtracks.stages.tables import finished_results
from cwtracks.statistic.signal import Signal

SIGNALS = 30


@dataclass(frozen=True)
class Checked:
    drawn: Drawn
    limit: pd.Series  # the row of sensitivity.csv
    found: list[bool]  # for each signal; empty if there is no limit

    @property
    def p_value(self):
        """The chance of so few found, or fewer, if the limit is right."""
        return binomtest(sum(self.found), len(self.found), 0.95, "less").pvalue


def run(drawn):
    campaign = Campaign.of(parse_config(drawn.config))
    for stage in pipeline.band_stages():
        for job in stage.jobs(campaign):
            job.execute()
    return campaign, finished_results(campaign).sensitivity.iloc[0]


def signals_of(region, seed, count):
    """From the limit's population. The inclination decides the most, so each signal has an equal share of its range."""
    cosi = (np.arange(count) + np.random.default_rng(seed).random(count)) / count * (-1) ** np.arange(count)
    return [replace(x, cosi=c) for x, c in zip(Signal.draw_many(region, [25, seed], range(count)), cosi, strict=True)]


def blind_search(campaign, drawn, signal, h0):
    """The statistic and its boxes, with the signal in the SFTs."""
    (band,) = campaign.bands.values()
    sfts = cleaned(campaign, screen(drawn.with_added(lal_signal(drawn.noise, campaign.model, signal, h0)))[0])
    statistic = band.statistic(normalise(sfts), sfts)
    return statistic, band.engine.search(statistic, range(band.engine.boxes.count))


def check(seed, folder, count=SIGNALS):
    drawn, found = draw(seed, folder), []
    campaign, limit = run(drawn)
    (band,) = campaign.bands.values()
    for signal in signals_of(band.region, seed, count) if np.isfinite(limit["h0_95"]) else ():
        statistic, boxes = blind_search(campaign, drawn, signal, limit["h0_95"])
        found.append(finds(statistic, boxes, limit["n_reject"] + limit["n_cand"], signal))
    return Checked(drawn, limit, found)


def main(seeds):
    logging.disable(logging.WARNING)
    header("seed", "model", "engine", "coherence, s", "data", "faults", "cleaned", "depth", "found", "note")
    found, limits = [], []
    for seed in seeds:
        checked = check(seed, WORK / "random" / str(seed))
        config, sfts = checked.drawn.config, checked.drawn.noise
        search = config["model"]["name"], config["search"]["engine"], config["search"].get("coherence", "")
        data = f"{len(sfts.start)} {sfts.window} SFTs of {' '.join(sfts.detectors)}", ", ".join(checked.drawn.faults)
        result = f"{checked.limit['depth95']:.1f}", f"{sum(checked.found)} of {len(checked.found)}"
        row(seed, *search, *data, "yes" * config["data"]["clean"], *result, checked.limit["note"])
        found += checked.found
        limits += [checked] if checked.found else []
        jax.clear_caches()  # each campaign compiles kernels of its own
    header("campaigns", "with a limit", "signals", "found", "fewest found", "its p-value")
    share, worst = np.mean(found), min(limits, key=lambda each: each.p_value)
    total = f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / len(found)):.1f} %"
    row(len(seeds), len(limits), len(found), total, f"{sum(worst.found)} of {SIGNALS}", f"{worst.p_value:.2g}")


if __name__ == "__main__":
    main(range(int(sys.argv[1]), int(sys.argv[2]) + 1))
