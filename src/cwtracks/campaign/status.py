"""How far a campaign has come, judged from its files alone."""

import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from cwtracks.campaign import store
from cwtracks.campaign.band import Band
from cwtracks.campaign.campaign import Campaign
from cwtracks.campaign.costs import STAGES, stage_cost
from cwtracks.campaign.ending import is_complete
from cwtracks.campaign.layout import Layout, span_name
from cwtracks.campaign.lock import Lock
from cwtracks.campaign.logs import ERROR, last_word
from cwtracks.campaign.upkeep import BAND_FILES, is_done
from cwtracks.errors import InputError

MOST_BANDS = 20
MOST_FAILURES = 10
QUIET_SECONDS = 900  # after which a job whose log has no end no longer counts as running


@dataclass
class Activity:
    """What the logs of unfinished jobs say."""

    failures: dict[Path, str] = field(default_factory=dict)
    running: int = 0

    def read(self, log: Path) -> None:
        with suppress(FileNotFoundError):
            age, word = time.time() - log.stat().st_mtime, last_word(log)
            if word.startswith(ERROR):
                self.failures[log] = word.removeprefix(ERROR)
            self.running += not word and age < QUIET_SECONDS


class BandStatus(Activity):
    def __init__(self, band: Band, layout: Layout) -> None:
        super().__init__()
        self.band, self.layout = band, layout
        self.done = dict.fromkeys(STAGES, 0.0)  # the share of each stage
        self.search_seconds = 0.0
        if not layout.band_file(band.name, "boxes").parent.is_dir():
            self.read(layout.log("prepare", band.name))
        else:
            for stage in BAND_FILES:
                self.done[stage] = float(is_done(band, layout, stage))
                if not self.done[stage]:
                    self.read(layout.log(stage, band.name))
            self._read_search()
            self._read_injections()
        if not band.n_injections:
            del self.done["inject"]

    @property
    def finished(self) -> bool:
        return all(share == 1 for share in self.done.values())

    def planned(self, stage: str) -> float:
        cost = stage_cost(self.band, stage)
        return cost.seconds * cost.jobs

    def _read_search(self) -> None:
        band, layout, digest, boxes = self.band, self.layout, self.band.digests["search"], 0.0
        if self.done["gather"]:
            with suppress(InputError), store.read(layout.band_file(band.name, "boxes"), "boxes") as file:
                self.done["search"], self.search_seconds = 1.0, float(file.attrs["seconds"])
            return
        for span in map(span_name, band.search_jobs):
            finished = _progress(layout.part(band.name, "search", span), "search", digest)
            done, seconds = finished or _progress(layout.checkpoint(band.name, span), "checkpoint", digest) or (0, 0)
            boxes, self.search_seconds = boxes + done, self.search_seconds + seconds
            if not finished:
                self.read(layout.log("search", band.name, span))
        self.done["search"] = boxes / band.engine.boxes.count

    def _read_injections(self) -> None:
        band, count = self.band, 0
        for span in band.inject_jobs:
            path = self.layout.part(band.name, "inject", span_name(span))
            if store.is_current(path, "injections", band.digests["inject"]):
                count += len(span)
            else:
                self.read(self.layout.log("inject", band.name, span_name(span)))
        self.done["inject"] = count / max(band.n_injections, 1)


def _progress(path: Path, kind: str, digest: str) -> tuple[float, float] | None:
    with suppress(InputError), store.read(path, kind, digest) as file:
        return float(file.attrs["boxes_done"]), float(file.attrs["seconds"])
    return None


def seconds_left(bands: list[BandStatus]) -> float:
    """On one device: the plan's figures, those of the search scaled by its pace so far."""
    expected = sum(status.band.search_seconds * status.done["search"] for status in bands)
    pace = sum(status.search_seconds for status in bands) / expected if expected > 60 else 1.0
    return sum(
        status.planned(stage) * (1 - share) * (pace if stage == "search" else 1)
        for status in bands
        for stage, share in status.done.items()
        if share < 1
    )


def describe(campaign: Campaign, everything: bool = False) -> str:
    layout, others = campaign.layout, Activity()
    bands = [BandStatus(band, layout) for band in campaign.bands.values()]
    for hertz in (f"{low}-{high}" for low, high in campaign.strain_ranges):
        for chunk in campaign.strain_chunks:
            if not layout.strain_sfts(hertz, chunk).exists():
                others.read(layout.log("strain", hertz, chunk))
    complete = is_complete(campaign)
    for stage in () if complete else ("tables", "report"):
        others.read(layout.log(stage))
    owner, finished = Lock(layout.root).owner(), sum(status.finished for status in bands)
    state = f"Running as {owner}" if owner else "Complete" if complete else "Not running"
    lines = [f"{state}. {finished:,} of {len(bands):,} bands are finished in {layout.root}.", ""]
    lines += _table(bands, everything)

    failures = [item for activity in (others, *bands) for item in activity.failures.items()]
    shown = failures if everything else failures[:MOST_FAILURES]
    lines += ["", f"Failed jobs: {len(failures):,}"] if failures else []
    lines += [f"  {error}\n    {log}" for log, error in shown]
    lines += [f"  {len(failures) - len(shown):,} more; --all lists them."] if len(shown) < len(failures) else []

    left, running = seconds_left(bands), sum(activity.running for activity in (others, *bands))
    if complete:
        lines += ["", f"Report: {layout.report}"]
    elif not left:
        lines += ["", "Only the tables and the report are left."]
    else:
        shared = f", or {_duration(left / running)} with {running:,} at a time as now" if owner and running else ""
        lines += ["", f"Time left: about {_duration(left)} with one job at a time{shared}."]
    return "\n".join(lines)


def _table(bands: list[BandStatus], everything: bool) -> list[str]:
    def state(status: BandStatus) -> str:
        begun = "begun" if status.done["search"] or status.running else "waiting"
        return "failed" if status.failures else "finished" if status.finished else begun

    def row(name: str, cells: list[str], note: str = "") -> str:
        return f"{name:>10}{''.join(f'{cell:>10}' for cell in cells)}  {note}".rstrip()

    order, stages = ("failed", "begun", "waiting", "finished"), list(bands[0].done)
    shown = set(map(id, bands if everything else sorted(bands, key=lambda s: order.index(state(s)))[:MOST_BANDS]))
    lines = [row("band", stages)]
    lines += [row(s.band.name, list(map(_share, s.done.values())), state(s)) for s in bands if id(s) in shown]
    lines.append(row("all", [_share(sum(s.done[stage] for s in bands) / len(bands)) for stage in stages]))
    if hidden := Counter(state(status) for status in bands if id(status) not in shown):
        lines.append(f"Not shown: {', '.join(f'{n:,} {name}' for name, n in hidden.items())}; --all lists them.")
    return lines


def _share(share: float) -> str:
    return "done" if share == 1 else f"{int(1000 * share) / 10:.1f} %" if share else "-"


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"
