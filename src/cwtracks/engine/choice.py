"""The engines by name, and the choice among them."""

from dataclasses import dataclass, replace

from cwtracks.bank.extent import TrackExtent
from cwtracks.bank.hyperboxes import BankSettings
from cwtracks.bank.region import Region
from cwtracks.engine.base import PAPER_SPEC, Engine, Rates
from cwtracks.engine.folded.engine import Folded
from cwtracks.engine.lookup.engine import Direct, Sliding
from cwtracks.errors import InputError
from cwtracks.statistic.table import TableSpec

# The one place where an engine is entered: the config and `auto` take their choices from here.
ENGINES: dict[str, type[Engine]] = {engine.name: engine for engine in (Direct, Sliding, Folded)}


@dataclass(frozen=True)
class Choice:
    engine: Engine
    reason: str


def choose_engine(
    name: str,
    region: Region,
    extent: TrackExtent,
    settings: BankSettings,
    count_sigmas: float | None,
    n_sfts: int,
    sufficient: bool = False,
    table_spec: TableSpec = PAPER_SPEC,
) -> Choice:
    """The named engine, or for `auto` the cheapest valid one. With `sufficient`, each sets its own oversampling.

    Costs are compared at fixed rates and not at this device's, because the choice decides the bank.
    """
    banks = {
        key: replace(settings, oversampling=engine.sufficient_oversampling(region, table_spec.oversampling))
        if sufficient
        else settings
        for key, engine in ENGINES.items()
    }
    objections = {
        key: engine.unsuitable_because(region, extent, banks[key].oversampling, table_spec)
        for key, engine in ENGINES.items()
    }
    if name != "auto":
        if objections[name]:
            raise InputError(
                f"search.engine: `{name}` cannot search the band at {region.band[0]:g} Hz, because "
                f"{objections[name]}. Set search.engine: auto."
            )
        return Choice(ENGINES[name](region, extent, banks[name], count_sigmas, table_spec), "named in the config")
    valid = [
        ENGINES[key](region, extent, banks[key], count_sigmas, table_spec) for key, why in objections.items() if not why
    ]
    costs = {engine.name: engine.seconds(n_sfts, Rates()) for engine in valid}
    best = min(valid, key=lambda engine: costs[engine.name])
    others = [
        f"{key} is not valid, because {why}"
        if why
        else f"{key} would take {costs[key] / costs[best.name]:,.1f} times as long"
        for key, why in objections.items()
        if key != best.name
    ]
    return Choice(best, "the cheapest: " + "; ".join(others))
