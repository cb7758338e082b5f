"""The rates of GPUs on which nothing has run, as a model gives them."""

import re

from cwtracks.engine.base import Rates
from cwtracks.errors import InputError

# `python benchmarks/gpu_model.py --rates` prints this table.
MODELLED = {
    "h100": Rates(direct=3.50e11, sliding=4.00e11, exact=2.33e10, folded=4.94e10, device="NVIDIA H100 80GB HBM3"),
    "a100": Rates(direct=1.88e11, sliding=2.38e11, exact=1.59e10, folded=3.22e10, device="NVIDIA A100-SXM4-80GB"),
}


def rates_of_gpu(gpu: str, stored: Rates) -> Rates:
    """Return the `stored` rates if `cwtracks bench` measured them on a card of this name, and else the model's."""
    name = str(gpu).lower()
    if stored.is_gpu and name in re.split(r"[\s-]+", stored.device.lower()):
        return stored
    if name not in MODELLED:
        raise InputError(
            f"gpu: there is no model of a card named {gpu!r}. Choose {' or '.join(MODELLED)}, or run `cwtracks bench` "
            "on your card and plan without this option."
        )
    return MODELLED[name]


def is_modelled(rates: Rates) -> bool:
    return rates in MODELLED.values()
