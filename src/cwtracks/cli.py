"""The command line. Commands import what they need as they start, so that --help is instant."""

import json
import logging
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cwtracks._version import __version__
from cwtracks.atomic import write_text
from cwtracks.errors import InputError
from cwtracks.startup import reduce_garbage_collection

if TYPE_CHECKING:
    from cwtracks.planning.campaign import Campaign

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="The campaign's YAML file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")]


def _load(config: Path) -> "Campaign":
    from cwtracks.planning.campaign import Campaign

    return Campaign.load(config)


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Blind searches for continuous gravitational waves."""


@app.command()
def init(directory: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Write DIR/config.yaml, a commented campaign that runs as it is."""
    from cwtracks.packaged import workflow_root

    path = directory / "config.yaml"
    if path.exists():
        raise InputError(f"{path} exists already. Move it away, or choose another folder.")
    text = (workflow_root() / "config" / "demo.yaml").read_text(encoding="utf-8")
    output = json.dumps(str(directory.resolve() / "results"), ensure_ascii=False)
    text = text.replace("$schema=../workflow", f"$schema={(workflow_root() / 'workflow').as_uri()}")
    write_text(path, text.replace("output: results/demo", f"output: {output}"))
    name = shlex.quote(str(path))
    print(f"Wrote {path}. Next:\n  cwtracks plan {name}\n  cwtracks run {name}")


@app.command()
def plan(
    config: ConfigPath,
    as_json: AsJson = False,
    coherences: Annotated[
        bool, typer.Option("--coherences", help="Show depth against cost for a range of search.coherence.")
    ] = False,
    hours: Annotated[float | None, typer.Option(help="Do that, and name the deepest within so many hours.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Do that, and draw it here and not in coherences.png.")] = None,
    gpu: Annotated[
        str | None, typer.Option(help="Plan for this card, h100 or a100: by a model, unless `bench` has measured it.")
    ] = None,
) -> None:
    """Show the sizes and costs of a campaign, without running it."""
    from cwtracks.commands.plan import make_plan
    from cwtracks.report.terminal import print_plan

    campaign = _load(config).on_gpu(gpu)
    if coherences or hours is not None or plot:
        _plan_coherences(campaign, as_json, hours, plot or Path("coherences.png"))
    elif as_json:
        print(json.dumps(make_plan(campaign), indent=1))
    else:
        print_plan(make_plan(campaign))


def _plan_coherences(campaign: "Campaign", as_json: bool, hours: float | None, plot: Path) -> None:
    from cwtracks.commands.coherences import compare_coherences
    from cwtracks.report.coherences import draw_coherences, print_coherences

    found = compare_coherences(campaign, hours)
    draw_coherences(found, plot)
    if as_json:
        print(json.dumps(found, indent=1))
    else:
        print_coherences(found, plot)


@app.command(context_settings={"allow_extra_args": True, "ignore_unknown_options": True})
def run(
    context: typer.Context,
    config: ConfigPath,
    show_snakemake: Annotated[
        bool, typer.Option("--show-snakemake", help="Print Snakemake's own lines in place of the progress bars.")
    ] = False,
) -> None:
    """Run the campaign, or continue it. Further options go to Snakemake: -n, --cores 8, --profile slurm."""
    from cwtracks.runner.versions import require_tested

    require_tested()  # This comes first, because an untested version of Snakemake can break the import below.
    from cwtracks.runner.launch import launch

    raise typer.Exit(launch(config, context.args, show_snakemake))


@app.command()
def status(
    config: ConfigPath,
    everything: Annotated[bool, typer.Option("--all", help="List every band and every failure.")] = False,
) -> None:
    """Show the progress of each band and stage, failures with their logs, and the time left."""
    from cwtracks.runner.status import describe

    print(describe(_load(config), everything))


@app.command()
def bench(
    check: Annotated[
        bool, typer.Option("--check", help="First compare every kernel with its result on a CPU.")
    ] = False,
) -> None:
    """Measure this device, check it against the float64 reference, and store its rates for the planner."""
    from cwtracks.commands.bench.rates import bench

    print(bench(check=check))


@app.command()
def score(config: ConfigPath, templates: Annotated[Path, typer.Argument(metavar="TEMPLATES.csv")]) -> None:
    """Print a table of templates as CSV, with power, number_count and z added."""
    from cwtracks.commands.score import score_table
    from cwtracks.commands.template_tables import read_templates
    from cwtracks.report.terminal import print_csv, progress

    campaign = _load(config)
    cells, numbers = read_templates(templates, campaign.model)
    scores = score_table(campaign, numbers, str(templates), progress("Scoring"))
    print_csv(cells.assign(**numbers).assign(**scores))


@app.command()
def follow(config: ConfigPath, templates: Annotated[Path, typer.Argument(metavar="TEMPLATES.csv")]) -> None:
    """Follow up a table of templates, and print each one's verdict and best fit as CSV.

    A row with errors, such as a signal of verdicts.csv, is sought wherever they allow, even in data of years later.
    """
    from cwtracks.commands.follow import follow_table, with_own_columns
    from cwtracks.commands.template_tables import read_templates
    from cwtracks.kernels.cache import cache_kernels
    from cwtracks.kernels.device import reuse_memory
    from cwtracks.report.terminal import print_csv, progress

    campaign = _load(config)
    cells, numbers = read_templates(templates, campaign.model)
    reuse_memory()
    if campaign.layout.existing_cache:
        cache_kernels(campaign.layout.cache / "kernels")
    found = follow_table(campaign, numbers, str(templates), progress("Following"))
    print_csv(with_own_columns(found, cells, campaign.model))


@app.command()
def refine(
    config: ConfigPath,
    top: Annotated[int | None, typer.Option(min=1, help="Refine only so many of the loudest.")] = None,
) -> None:
    """Climb from each box of candidates.csv to its peak, and write parameter ranges for PyFstat and LALSuite."""
    from cwtracks.commands.refine import write_follow_up
    from cwtracks.report.terminal import progress

    for path in write_follow_up(_load(config), top, progress("Refining")):
        print(f"Wrote {path}")


@app.command()
def inspect(
    files: Annotated[list[str], typer.Argument(metavar="PATTERN...", help="SFT or strain files.")],
    plot: Annotated[Path, typer.Option(help="Where to draw the spectrogram.")] = Path("spectrogram.png"),
    fmin: Annotated[float | None, typer.Option(help="The lowest frequency to show, in Hz.")] = None,
    fmax: Annotated[float | None, typer.Option(help="The highest frequency to show, in Hz.")] = None,
    channel: Annotated[list[str] | None, typer.Option(help="A strain channel of frame files.")] = None,
) -> None:
    """Summarise SFTs or strain, and draw a spectrogram with its gaps."""
    from cwtracks.commands.inspect import inspect

    print(inspect(files, plot, fmin, fmax, channel or ()))


def main() -> None:
    reduce_garbage_collection()
    logging.basicConfig(format="%(message)s")
    try:
        app()
    except InputError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        sys.exit(f"Error: {error}. Check the path, its permissions and the disk's space.")


if __name__ == "__main__":
    main()
