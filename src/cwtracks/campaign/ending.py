"""What a run leaves and says when it ends."""

import csv
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from cwtracks.campaign.campaign import Campaign
from cwtracks.campaign.layout import Layout
from cwtracks.campaign.logs import record_failure

MOST_FAILURES = 10


class Failure(NamedTuple):
    bands: list[str]  # that the job holds up
    cause: str  # if the scheduler gave one


def is_complete(campaign: Campaign) -> bool:
    """The tables are of these settings, and the report was drawn after them."""
    stamp, report = campaign.layout.stamp(campaign.digest), campaign.layout.report
    return stamp.exists() and report.exists() and report.stat().st_mtime >= stamp.stat().st_mtime


def success_message(layout: Layout) -> str:
    with layout.candidates.open(encoding="utf-8", newline="") as file:
        row = next(csv.DictReader(file), None)
    loudest = "No box has a candidate."
    if row:
        verdict = f"{row['status']}, {'' if row['signal_like'] == 'True' else 'not '}signal-like"
        loudest = f"Loudest candidate: f0 = {float(row['f0']):.5f} Hz, z = {float(row['z']):.2f} ({verdict})."
    return f"Report: {layout.report}\n{loudest}"


def salvage(campaign: Campaign, failed: Mapping[Path, Failure], root: Path) -> str:
    """Write the tables and the report of the bands under `root` that are finished, and say what went wrong.

    `failed` is by the log of each failed job.
    """
    # Imported here, because every remote job imports the wiring.
    from cwtracks.campaign.results import Results
    from cwtracks.campaign.stages.tables import tables
    from cwtracks.report.page import write_report

    layout = campaign.layout
    errors = {log: f"{record_failure(log, failed[log].cause)} Log: {log}" for log in sorted(failed)}
    lines = [f"Failed: {error}" for error in list(errors.values())[:MOST_FAILURES]]
    if len(errors) > MOST_FAILURES:
        lines.append(f"{len(errors) - MOST_FAILURES:,} more jobs failed; `cwtracks status` lists them.")
    reasons = {name: errors[log] for log in reversed(errors) for name in failed[log].bands}
    if reasons:
        try:
            results = Results.collect(campaign, root, partial=True)
            unfinished = {name: reasons.get(name, "Its jobs have not run yet.") for name in results.unfinished}
            results = replace(results, unfinished=unfinished)
            tables(results, layout)
            write_report(results, layout.report)
            lines.append(f"Report of the {len(results.bands):,} of {len(campaign.bands):,} bands done: {layout.report}")
        except Exception as error:  # whatever it is, it must not hide the failures above
            lines.append(f"The report of the finished bands cannot be written ({type(error).__name__}: {error}).")
    return "\n".join([*lines, "Finished work is kept, and the same command continues the run."])
