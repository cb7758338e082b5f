"""Replacements for private parts of Snakemake, where it has no public hook.

They hold only for the tested version of Snakemake, and `versions.py` refuses any other.
"""

from collections.abc import Callable
from typing import Any

from snakemake.settings.types import Batch

from cwtracks.errors import plain_errors
from cwtracks.runner.hooks import Hooks


def around_dag(workflow: Any, before: Callable[[], None], after: Callable[[], None]) -> None:
    """Have Snakemake call `before` and `after` around the building of its graph of jobs.

    `onstart` cannot serve, because it comes after the executor is made, and is skipped in a dry run.
    """
    build = workflow._build_dag

    def wrapped() -> None:
        with plain_errors():
            before()
            build()
            after()

    workflow._build_dag = wrapped


def add_hooks(workflow: Any, hooks: Hooks) -> None:
    """Run our handlers before those of a user's workflow. Snakemake itself ignores the handlers of a module."""
    workflow._onstart = _both(hooks.start, workflow._onstart)
    workflow._onsuccess = _both(hooks.succeed, workflow._onsuccess)
    workflow._onerror = _both(hooks.fail, workflow._onerror)


def apply_batch(workflow: Any, rules: list[Any], batch: Batch) -> None:
    """Apply `batch` to the inputs of all these `rules`, and run the rules themselves only in the last batch.

    Snakemake batches the inputs of a single rule, but both `tables` and `report` need every band.
    """
    workflow.dag_settings.batch = batch
    # Snakemake calls `is_batch_rule(rule)`, which now returns `rule in rules`.
    workflow.dag.is_batch_rule = rules.__contains__
    if not batch.is_final:
        workflow.dag.omitrules.update(rule.name for rule in rules)


def _both(ours: Callable[[], None], users: Callable[[Any], None]) -> Callable[[Any], None]:
    """Return a handler that calls ours and then the user's. Snakemake gives a handler the path of its log."""

    def both(log: Any) -> None:
        ours()
        users(log)

    return both
