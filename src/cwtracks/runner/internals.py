"""The methods of Snakemake that cwtracks replaces, for want of a public hook. `versions` refuses other versions."""

from collections.abc import Callable
from typing import Any

from snakemake.settings.types import Batch

from cwtracks.errors import plain_errors
from cwtracks.runner.hooks import Hooks


def around_dag(workflow: Any, before: Callable[[], None], after: Callable[[], None]) -> None:
    """Call these around the building of the graph. `onstart` comes after the executor is made, and not in a dry run."""
    build = workflow._build_dag

    def wrapped() -> None:
        with plain_errors():
            before()
            build()
            after()

    workflow._build_dag = wrapped


def add_hooks(workflow: Any, hooks: Hooks) -> None:
    """Snakemake keeps one hook of each kind, and ignores a module's. Ours then go before the user's."""
    workflow._onstart = _both(hooks.start, workflow._onstart)
    workflow._onsuccess = _both(hooks.succeed, workflow._onsuccess)
    workflow._onerror = _both(hooks.fail, workflow._onerror)


def divide(workflow: Any, rules: list[Any], batch: Batch) -> None:
    """Snakemake batches the inputs of one rule, but each of `rules` needs every band."""
    workflow.dag_settings.batch = batch
    workflow.dag.is_batch_rule = rules.__contains__
    if not batch.is_final:
        workflow.dag.omitrules.update(rule.name for rule in rules)


def _both(first: Callable[[], None], hook: Callable[[Any], None]) -> Callable[[Any], None]:
    def both(log: Any) -> None:
        first()
        hook(log)

    return both
