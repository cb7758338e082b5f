"""Searches that a release finished, and that can still be used although their files differ from today's.

Such a search may have another digest than it would get today, for one of three reasons:

- Release 0.1.0 left the version of the stage `strain` out of the data's fingerprint.
- It hashed the file of a user's model, but not the modules that this file imports.
- The band is now marked as spoiled (see `spoiled`). If only its uneven noise floor spoiled it, its search is valid.

The search may also lack some of the engine's `state_columns`, which the injections need.
"""

import logging
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cwtracks.engine.base import Engine, State
from cwtracks.statistic.detection import DetectionStatistic

log = logging.getLogger(__name__)
Z_TOLERANCE = 1e-5  # It must exceed the error from rounding the SFTs to single precision.


def earlier_digests(
    digest: Callable[[str, str], str], fingerprints: Iterable[str], user_digests: dict[str, str]
) -> set[str]:
    """Return the digests that a release may have given to a band's search.

    There is one for each pairing of a fingerprint with a digest of the model. The arguments cover the three reasons
    that the module lists:

    - `fingerprints` holds the data's fingerprint with and without the version of `strain`.
    - `user_digests` has the digests of the user's files. Its "model_file" covers the model's file alone, and its
      "model" also covers the modules that this file imports.
    - `digest(fingerprint, model_digest)` gives the search's digest as if the band were not marked as spoiled.
    """
    model_digests = user_digests["model_file"], user_digests["model"]
    return {digest(fingerprint, model_digest) for fingerprint in fingerprints for model_digest in model_digests}


def scores_agree(rows: pd.DataFrame, statistic: DetectionStatistic) -> bool:
    """Return whether the templates in the `rows` of a stored search still have their stored z on today's data.

    An earlier digest does not prove this, since it could stay the same when the SFTs or the model changed.
    """
    rows, model = rows.dropna(subset="z"), statistic.model  # A box in which no template was kept has no z.
    if len(rows):
        z = statistic.score(model.from_columns({name: rows[name].to_numpy() for name in model.columns})).z
        if np.allclose(z, rows["z"], rtol=Z_TOLERANCE, atol=Z_TOLERANCE):
            return True
    log.warning("They have no score that the present SFTs confirm, so they are searched again")
    return False


def read_state(results: Mapping[str, Any], engine: Engine, n_boxes: int) -> State:
    """Return the engine's `state_columns` from a search's table or HDF5 file. A missing column is all NaN."""
    # Indexing with () reads the whole of an HDF5 dataset, and leaves an array as it is.
    return {name: results[name][()] if name in results else np.full(n_boxes, np.nan) for name in engine.state_columns}


def complete_state(state: State, engine: Engine, statistic: DetectionStatistic) -> State:
    """Return the engine's `state`, with each NaN replaced by the value that is usual in this band's noise.

    A NaN stands for a threshold that an old search did not store. An injection in that box then has to pass the
    threshold of a typical box in place of the box's own. This approximation saves repeating the search.
    """
    if not any(np.isnan(values).any() for values in state.values()):
        return state
    usual = engine.usual_state(statistic)  # This searches a few boxes, so it is done only if it is needed.
    return {name: np.where(np.isnan(values), usual[name], values) for name, values in state.items()}
