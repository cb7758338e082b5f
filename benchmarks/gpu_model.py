"""A model of each stage's time on a GPU, from the output of XLA's GPU compiler and the cards' published figures.

The work is laid out for the card and done on the CPU, which counts the turns of the loops and times the host. It is
also done in the CPU's own layout, for the time of one core. Words narrow it, for example `110.5 coarse search h100`.
"""

import argparse
import itertools
import sys
from dataclasses import asdict, astuple, replace

from common import CAS_A, PAPER_MODEL, Study, header, make_config, o3a_segments, row

# isort: split
import jax
import numpy as np
import yaml
from no_card import compiler, recording
from no_card.cards import CARDS
from no_card.program import total
from no_card.recording import Recording, Stopwatch

from cwtracks.commands.bench.rates import rates_of
from cwtracks.commands.bench.workload import Workload
from cwtracks.config.schema import parse_config
from cwtracks.engine.base import Rates
from cwtracks.kernels.device import sized_for
from cwtracks.models.base import take
from cwtracks.planning import follow_up
from cwtracks.planning.campaign import Campaign
from cwtracks.sensitivity.injections import inject
from cwtracks.sensitivity.mismatch import measure_mismatch
from cwtracks.stages.inject import confirmation

BANDS, STAGES = ("110.5", "260.625"), ("search", "mismatch", "inject", "follow")
ENGINES = ("folded", "sliding", "direct")
# Each case has the config's `search`, and its stages.
COARSE = {"engine": "folded", "coarse_pass": True}
CASES = {"coarse": (COARSE, STAGES[:3])} | {engine: ({"engine": engine}, STAGES[:3]) for engine in ENGINES}
CASES |= {f"{engine}-in-phase": ({"engine": engine, "coherence": 1280}, STAGES[:3]) for engine in ENGINES}
CASES |= {"cleaned": (COARSE, ["inject"]), "followed": (COARSE, ["inject", "follow"])}
TREE = {"engine": "tree", "coherence": 3 * 86_400}  # for Cas A
CASES |= {"tree": (TREE, STAGES[:3]), "tree-followed": (TREE, ["inject"])}
COUNTS = {"mismatch": 32, "inject": 32, "follow": 192}  # of trials, injections and candidates
FOLLOWED_INJECTIONS = 128  # A few of these need far more calls than the rest, so it takes more of them.
TREE_TILES = 256  # Each has one cell, and they fill a call.
DEPTHS, THRESHOLD = (20, 23, 26, 29), 5.5
TREE_DEPTHS, TREE_THRESHOLD = (72, 83, 94, 105), 7.0
# A tile of `direct` or `sliding` takes one core many minutes. So their banks are thinned until it takes about this
# many seconds, and one tile is searched. What a tile costs once then weighs more than it does in a real search.
THINNED_SECONDS = 20
LEAST_SHARE = 0.01  # A line with less of its kernel's time is not listed.


class Job(Study):
    def __init__(self, band, case, search):
        search = CASES[case][0] | search
        model = CAS_A if search["engine"] == "tree" else PAPER_MODEL
        config = make_config("gpu", {"segments": o3a_segments()}, model, float(band), search=search)
        config["data"]["clean"], config["follow_up"] = case == "cleaned", case.endswith("followed")
        self.is_thinned = search["engine"] in ("sliding", "direct")
        if self.is_thinned:
            (whole,) = Campaign.of(parse_config(config)).bands.values()
            engine = whole.engine
            seconds = engine.seconds(whole.n_rows, Rates()) * engine.tile_size / engine.boxes.count
            search["oversampling"] = engine.settings.oversampling * min(1, THINNED_SECONDS / seconds)
        super().__init__(config)
        self.follower = None

    def usual_count(self, stage):
        if stage == "search" and self.engine.has_own_tables:
            return TREE_TILES
        if stage == "search":  # A card takes several tiles of `folded` at once.
            with sized_for(CARDS["h100"].usable_bytes):
                boxes = next(self.engine.tiles(range(self.engine.boxes.count), self.band.n_rows))
            return 1 if self.is_thinned else len(boxes) // self.engine.tile_size
        return FOLLOWED_INJECTIONS if stage == "inject" and self.campaign.config.follow_up else COUNTS[stage]

    def tiles(self, count):
        """The numbers of so many tiles from the middle of the band."""
        first = self.engine.boxes.count // self.engine.tile_size * 3 // 7
        return range(first, first + count)

    def search(self, watch, count):
        size, tiles = self.engine.tile_size, self.tiles(count)
        self.engine.search(self.statistic, range(size * tiles.start, size * tiles.stop))

    def mismatch(self, watch, count):
        measure_mismatch(self.engine, self.band.statistic_factory, self.data, count, watch.each)

    def inject(self, watch, count):
        depths, threshold = (TREE_DEPTHS, TREE_THRESHOLD) if self.engine.has_own_tables else (DEPTHS, THRESHOLD)
        confirm = self.follower and confirmation(self.follower, np.full(self.engine.boxes.count, np.nan), threshold)
        list(inject(self.engine, self.statistic, self.sfts, depths, watch.each(range(count)), confirm=confirm))

    def follow(self, watch, count):
        list(self.follower.follow_all(take(self.candidates, slice(count)), range(count), [False] * count))

    def find_candidates(self, count):
        boxes, model = self.engine.search(self.statistic, range(count * 5 // 4)).dropna(), self.campaign.model
        self.candidates = model.from_columns({name: boxes[name].to_numpy() for name in model.columns})

    def measured(self, stage, count, watch, memory):
        work = getattr(self, stage)
        with sized_for(memory):
            # A little work comes first, for what a job does only once. The CPU's run does that for the card's too,
            # but a follower holds the sizes of its calls.
            if self.campaign.config.follow_up:
                self.follower = follow_up.follower_of(self.band, self.statistic, self.sfts)
            if self.follower or not (memory or stage == "mismatch"):
                with watch.running():
                    work(watch, 1 if stage == "search" else 3)
            with watch.running():
                work(watch, count)
        return watch


def summary(names, core_seconds, recorded, card):
    cost, host = recorded.cost(card), recorded.seconds
    row(
        *names,
        f"{core_seconds:.2f}",
        f"{1e3 * cost.seconds:.1f}",
        f"{recorded.calls.total()}, {cost.launches + cost.nodes:.0f}, {cost.waits:.0f}",
        f"{cost.moved / 1e9:.1f}",
        f"{100 * cost.overhead / cost.seconds:.0f}",
        f"{100 * host / core_seconds:.3f}",
        *(f"{core_seconds / seconds:.0f}" for seconds in (cost.seconds, host, cost.seconds + host)),
        f"{recorded.peak_bytes(card) / 1e9:.1f}",
    )


def cells(cost):
    counts = (f"{x:.0f}" for x in (cost.launches, cost.nodes, cost.waits))
    return f"{1e3 * cost.seconds:.2f}", f"{1e3 * cost.overhead:.2f}", *counts, f"{cost.moved / 1e6:.1f}"


def details(recorded, card, opened):
    """List the kernels, and the costliest lines of those whose names hold one of the words `opened`."""
    titles = "ms", "of launches and waits", "launches", "thunks in graphs", "waits", "MB"
    lines = dict(sorted(recorded.lines(card).items(), key=lambda item: -total(item[1]).seconds))
    header("kernel", "calls", *titles, "GB of its own")
    for variant, own in lines.items():
        row(variant.name, recorded.calls[variant], *cells(total(own)), f"{variant.program(card).new_bytes / 1e9:.2f}")
    row(f"transfers of {recorded.transferred / 1e6:.2f} MB", "", *cells(recorded.transfer_cost(card)), "")
    for variant, own in lines.items():
        if any(word in variant.name for word in opened):
            header(variant.name, "source", "runs", "limit", *titles)
            least = LEAST_SHARE * total(own).seconds
            for x in own:
                if x.cost.seconds >= least:
                    row("· " * x.depth + x.name, x.source, f"{x.runs:.0f}", x.limit, *cells(x.cost))


def print_rates(cards, memory, search):
    """Print the table of planning/modelled_rates.py. The host's time is left out, since the plan adds that.

    The rates are what `cwtracks bench` would measure, but for `folded`. That is set so that the plan of the paper's
    band takes as long as its tiles do in the model.
    """
    recordings = []

    def once_a_second(work):
        """Record the work, for all cards. The rates then come out as the amounts of work that were recorded."""
        with Recording().running() as recorded:
            work()
        recordings.append(recorded)
        return 1.0

    workload, job = Workload(), Job(BANDS[0], "coarse", search)
    with sized_for(memory):
        *amounts, _ = astuple(rates_of(workload, once_a_second))  # It measures the rates in the order of their fields.
    work, tiles = job.engine.relative_work(), job.tiles(job.usual_count("search"))
    recorded = job.measured("search", len(tiles), Recording(), memory)
    share = work[tiles.start : tiles.stop].sum() / work.sum()
    for name in cards:
        rates = Rates(*(x / each.cost(CARDS[name]).seconds for x, each in zip(amounts, recordings, strict=True)))
        # The planned time is `rest` + the grid's points / the rate.
        rest, at_one = (job.engine.seconds(job.band.n_rows, replace(rates, folded=x)) for x in (np.inf, 1))
        sweeping = recorded.cost(CARDS[name]).seconds / share - rest
        assert sweeping > 0, "The plan prices the rest of the search above all of it in the model."
        rates = asdict(replace(rates, folded=(at_one - rest) / sweeping))
        speeds = ", ".join(f"{key}={x:.2e}".replace("e+", "e") for key, x in rates.items() if key != "device")
        print(f'    "{name}": Rates({speeds}, device="{CARDS[name].name}"),', flush=True)


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    words = [*BANDS, *CASES, *STAGES, *CARDS]
    parser.add_argument("words", nargs="*", help=", ".join(words))
    parser.add_argument("--count", type=int, help="tiles, trials, injections or candidates, in place of the usual")
    parser.add_argument("--search", default="{}", type=yaml.safe_load, help="further keys of `search`, in YAML")
    parser.add_argument("--kernels", nargs="*", metavar="NAME", help="list the kernels, and the thunks of those named")
    parser.add_argument("--rates", action="store_true", help="print only the rates of `cwtracks plan --gpu`")
    options = parser.parse_args()
    if unknown := set(options.words) - set(words):
        parser.error(f"{', '.join(unknown)} is not among {', '.join(words)}")
    return options


def main():
    options = arguments()
    if not compiler.is_installed():
        sys.exit(compiler.MISSING)
    jax.config.update("jax_platforms", "cpu")  # JAX would otherwise try to start the card.
    bands, cases, stages, cards = (
        [x for x in each if x in options.words] or list(each) for each in (BANDS, CASES, STAGES, CARDS)
    )
    (memory,) = {CARDS[card].usable_bytes for card in cards}  # One layout serves all cards.
    if options.rates:
        return print_rates(cards, memory, options.search)
    titles = (
        *("band", "case", "stage", "card", "one core, s", "the card, ms", "calls, thunks, waits", "GB moved"),
        *("launches and waits, %", "host, % of one core", "cores' worth: the card", "the host", "the two in turn"),
        "GB on the card",
    )
    if options.kernels is None:
        header(*titles)
    for band, case in itertools.product(bands, cases):
        own = [stage for stage in CASES[case][1] if stage in stages]
        job = own and Job(band, case, options.search)
        for stage in own:
            count = options.count or job.usual_count(stage)
            if stage == "follow":
                job.find_candidates(count)
            core_seconds = job.measured(stage, count, Stopwatch(), None).seconds
            recorded = job.measured(stage, count, Recording(), memory)
            for card in cards:
                if options.kernels is not None:
                    header(*titles)
                summary((band, case, stage, card), core_seconds, recorded, CARDS[card])
                if options.kernels is not None:
                    details(recorded, CARDS[card], options.kernels)
        del job
        recording.VARIANTS.clear()
        jax.clear_caches()


if __name__ == "__main__":
    main()
