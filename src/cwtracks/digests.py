"""Digests, which stand for all that decides a result."""

import hashlib
import json
from typing import Any

import numpy as np


def digest_of(*values: Any) -> str:
    """Of values that JSON can hold, and arrays."""

    def of_array(array: np.ndarray) -> str:
        return hashlib.sha256(array.tobytes()).hexdigest()

    return hashlib.sha256(json.dumps(values, sort_keys=True, default=of_array).encode()).hexdigest()[:16]
