"""What the jobs would do on a GPU, counted on a CPU that lays its work out for one. Takes about 70 minutes.

Arguments narrow it, for example `110.5 folded inject 16`. A job's *work* is the time that one core takes for it.
"""

import sys
import time
import tracemalloc
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import replace

from common import Study, header, make_config, o3a_segments, row

# isort: split
import jax
import numpy as np

from cwtracks.kernels import device, tally
from cwtracks.models.base import take
from cwtracks.planning import follow_up
from cwtracks.sensitivity.injections import inject
from cwtracks.sensitivity.mismatch import measure_mismatch
from cwtracks.stages import pipeline
from cwtracks.stages.inject import confirmation

BANDS, CARDS = ("110.5", "260.625"), ("16", "80")
ENGINES, STAGES = ("direct", "sliding", "folded"), ("search", "mismatch", "inject", "follow")
OPTIONS = ("cleaned", "followed")  # of injections
IN_PHASE = {f"{engine}-in-phase": {"engine": engine, "coherence": 1280} for engine in ENGINES}
USABLE = 0.75  # of a card's memory, which JAX claims
CANDIDATES, DEPTHS, THRESHOLD = 192, (20, 23, 26, 29), 5.5


class Meter:
    """Counts from its last `restart` on."""

    def restart(self):
        self.calls.calls.clear()
        self.calls.moved = self.calls.unused = self.calls.aside = 0.0
        self.started = time.perf_counter()

    def each(self, items):
        """From the first of them, so that a job's start is left out."""
        self.restart()
        yield from items

    @contextmanager
    def running(self):
        with tally.counting() as self.calls:
            self.restart()
            yield self
        self.host = time.perf_counter() - self.started - self.calls.aside - sum(x.seconds for x in self.calls.calls)


def search(study, meter, _):
    """A tile from the middle of the band: its first call, and the finish. A whole one has less on the host."""
    engine, n_sfts = study.engine, len(study.statistic.rows.time)
    first = engine.tile_size * (engine.boxes.count // engine.tile_size * 3 // 7)
    study.statistic.table(engine.boxes.centre(0))  # so that the tile makes its own
    tile, start = next(engine.tiles(range(first, engine.boxes.count), n_sfts)), engine.start()
    meter.restart()
    _, progress = next(engine.sweep(study.statistic, tile, start))
    engine.finish(study.statistic, tile, progress.toplist)


def mismatch(study, meter, count):
    measure_mismatch(study.engine, study.band.statistic_factory, study.data, count, meter.each)


def injections(study, meter, count):
    confirm = (
        confirmation(study.follower, np.full(study.engine.boxes.count, np.nan), THRESHOLD) if study.follower else None
    )
    list(inject(study.engine, study.statistic, study.sfts, DEPTHS, meter.each(range(count)), confirm=confirm))


def follow(study, meter, count):
    count = count * CANDIDATES // study.statistic.signals_at_once
    meter.restart()
    list(study.follower.follow_all(take(study.candidates, slice(count)), range(count), [False] * count))


WORK = {"search": search, "mismatch": mismatch, "inject": injections, "follow": follow}


def counted(study, stage, memory, count=None):
    with device.sized_for(memory), Meter().running() as meter:
        WORK[stage](study, meter, count or study.statistic.signals_at_once)
    return meter


def seconds_per_unit(meter):
    found = defaultdict(lambda: np.zeros(2))
    for call in meter.calls.calls:
        found[call.kernel] += call.seconds, call.useful
    return {kernel: seconds / useful for kernel, (seconds, useful) in found.items() if useful}


def report(study, names, stage, cards, paces):
    """A GPU's layout can be slow on a CPU, so a call's work is at most what the CPU's own layout takes for it."""
    if stage != "mismatch":  # whose kernels are those of the injections
        paces |= seconds_per_unit(counted(study, stage, None))
    job = replace(pipeline.named(stage).of(study.campaign, study.band), gpu=True)
    for card in cards:
        memory = int(USABLE * 1e9 * float(card))
        if study.follower:
            with device.sized_for(memory):
                study.follow_up()
            counted(study, stage, memory, 3)  # which measures the rungs' gains, once in a job
        if card == CARDS[-1]:  # tracing slows the host, so the other card is spared it
            tracemalloc.start()
        meter = counted(study, stage, memory)
        host = tracemalloc.get_traced_memory()[1] + study.sfts.data.nbytes + study.data.power.nbytes
        host = f"{host / 1e9:.2f} of {job.cost.memory_bytes / 1e9:.1f}" if tracemalloc.is_tracing() else ""
        tracemalloc.stop()
        calls = meter.calls.calls
        work = np.array(
            [min(x.seconds / x.padding, x.useful * paces.get(x.kernel, np.inf) if x.useful else np.inf) for x in calls]
        )
        steps = sum(max(call.steps, 1) for call in calls)
        row(
            *names,
            card,
            len(calls),
            f"{np.median(work):.2f}, {work.mean():.2f}",
            f"{1e3 * work.sum() / steps:.1f}",
            f"{work @ [call.padding for call in calls] / work.sum():.2f}",
            f"{meter.calls.moved / 1e6:.2f}, {meter.calls.bytes_per_used:.2f}",
            f"{100 * meter.host / (meter.host + work.sum()):.2f}",
            f"{max(call.device_bytes for call in calls) / 1e9:.1f}",
            host,
        )


class Job(Study):
    follower = None

    def follow_up(self):
        self.follower = follow_up.follower_of(self.band, self.statistic, self.sfts)
        self.follower.ladder  # noqa: B018


def main():
    asked = set(sys.argv[1:])
    bands, cards, engines, stages = (
        [x for x in each if x in asked] or each for each in (BANDS, CARDS, (*ENGINES, *OPTIONS, *IN_PHASE), STAGES)
    )
    header(
        *("band", "engine", "stage", "card, GB", "calls", "work of a call, s: median, mean", "of a step, ms"),
        *("with padding", "MB moved; over those used", "host, %", "GB on the card", "GB on the host"),
    )
    for band in bands:
        for engine in engines:
            search = IN_PHASE.get(engine) or {"engine": engine if engine in ENGINES else "folded"}
            config = make_config("gpu", {"segments": o3a_segments()}, band=float(band), search=search)
            config["data"]["clean"], config["follow_up"] = engine == "cleaned", engine == "followed"
            own = {"cleaned": ["inject"], "followed": ["inject", "follow"]}.get(
                engine, ["search", "inject", "mismatch"]
            )
            study, paces = Job(config), {}
            if engine == "followed":
                study.follow_up()
                boxes = study.engine.search(study.statistic, range(CANDIDATES * 5 // 4)).dropna().head(CANDIDATES)
                model = study.campaign.model
                study.candidates = model.from_columns({name: boxes[name].to_numpy() for name in model.columns})
            for stage in filter(stages.__contains__, own):
                if study.follower:
                    study.follow_up()
                report(study, (band, engine, stage), stage, cards, paces)
            del study
            jax.clear_caches()


if __name__ == "__main__":
    main()
