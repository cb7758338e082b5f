"""Digests, which stand for all that decides a result, and the version of each stage."""

import hashlib
import json
from typing import Any

import numpy as np

# Raise a stage's version with any correction that changes its results. It is then redone, with all that follows it.
VERSIONS = {
    "strain": 2,
    "prepare": 1,
    "search": 1,  # mismatch follows it, because it measures the search
    "gather": 1,
    "mismatch": 1,
    "select": 1,
    "inject": 1,
    "tables": 2,  # and the report
}


def digest_of(*values: Any) -> str:
    """Of values that JSON can hold, and arrays."""

    def of_array(array: np.ndarray) -> str:
        return hashlib.sha256(array.tobytes()).hexdigest()

    return hashlib.sha256(json.dumps(values, sort_keys=True, default=of_array).encode()).hexdigest()[:16]


def versioned(stage: str, digest: str) -> str:
    """Version 1 leaves no mark, so that files stored without a version stay current."""
    return digest if VERSIONS[stage] == 1 else digest_of(digest, stage, VERSIONS[stage])
