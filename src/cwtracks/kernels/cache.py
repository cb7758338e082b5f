"""The folder in which compiled kernels are kept for later jobs."""

import os
from contextlib import suppress
from pathlib import Path

import jax
from jax._src import compilation_cache, lru_cache


def cache_kernels(folder: Path) -> None:
    """Keep compiled kernels in `folder` for later jobs.

    JAX_COMPILATION_CACHE_DIR overrides the folder, so that several campaigns can share one.
    """
    jax.config.update("jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR") or str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    # On a GPU, XLA would add a folder of its own, to which a second user could not write.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    # JAX has no public way to choose the class of its cache. Its version is pinned, and a test covers this name.
    compilation_cache.LRUCache = _CheckedCache  # type: ignore[misc]


class _CheckedCache(lru_cache.LRUCache):
    """JAX's cache, except that a damaged entry is deleted, so that the kernel is compiled and stored again.

    A job that is killed while it writes leaves such an entry. JAX would warn of it in every job, and never replace it.
    """

    def get(self, key: str) -> bytes | None:
        entry = super().get(key)
        if entry is None or _is_whole(entry):
            return entry
        with suppress(OSError):  # Another job may have deleted it, or it may be another user's.
            (self.path / f"{key}{lru_cache._CACHE_SUFFIX}").unlink()
        return None


def _is_whole(entry: bytes) -> bool:
    try:
        return bool(compilation_cache.decompress_executable(entry))
    except Exception:  # The kind of error depends on which library of compression is installed.
        return False
