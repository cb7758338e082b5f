"""The stage that writes the campaign's HTML report."""

from pathlib import Path

from cwtracks.results.campaign import Results
from cwtracks.results.injections import read_injection_results
from cwtracks.stages import tables
from cwtracks.stages.base import Files, Job, Stage


def report(job: Job, files: Files) -> None:
    """Read the results of all bands, and draw the report."""
    results = tables.results_of(job.campaign, files)
    # The file `judged` sums up each band's injections, which saves reading all of them again.
    for name, injection_results in read_injection_results(files.one("judged")).items():
        results.bands[name].injection_results = injection_results
    draw(results, files.outputs["report"])


def draw(results: Results, path: Path) -> None:
    """Write the report to `path`, with the planned cost of each stage in each band."""
    # This import is delayed because it loads Matplotlib, and every Snakemake process imports the stages.
    from cwtracks.report.page import write_report

    stages, bands = [stage for stage in STAGE.upstream if stage.is_per_band], [r.band for r in results.bands.values()]
    costs = {stage.name: [stage.of(results.campaign, band).cost for band in bands] for stage in stages}
    write_report(results, costs, path)


STAGE: Stage = Stage(
    name="report",
    inputs=(*tables.BAND_RESULTS, tables.STAGE["judged"], tables.STAGE["stamp"]),
    outputs={"report": "report.html"},
    digest=lambda job: tables.STAGE.of(job.campaign).digest,
    cost=tables.STAGE.cost,
    function=report,
)
