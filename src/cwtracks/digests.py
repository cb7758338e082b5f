"""Digests: short hashes of all that decides a result. A stored result is valid as long as its digest is unchanged."""

import hashlib
import json
from typing import Any

import numpy as np


def digest_of(*values: Any) -> str:
    """Return a hash of the `values` in 16 hexadecimal digits. They may be arrays, or anything that JSON can hold."""

    def of_array(array: np.ndarray) -> str:
        return hashlib.sha256(array.tobytes()).hexdigest()

    return hashlib.sha256(json.dumps(values, sort_keys=True, default=of_array).encode()).hexdigest()[:16]
