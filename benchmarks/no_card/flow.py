"""Count the turns of a kernel's loops and the branches that it takes, by running it on the CPU.

Each loop and branch of the kernel's jaxpr gets a number. The number goes into its name, which the GPU compiler keeps.
"""

import itertools
import re
from collections import Counter
from functools import partial

import jax
from jax.extend import core

ENTERED = -1  # `counts[number, ENTERED]` is how often a loop or branch was reached, and `counts[number, k]` its body k.


def number_of(instruction):
    """The number of an HLO `while` or `conditional`, or None if it has none."""
    found = re.search(r"flow(\d+)\)*/(?:while|cond)[^/]*$", instruction.find(r'op_name="(.*?)"'))
    return int(found[1]) if found else None


class Flow:
    """A traced function in two forms: `named` for the GPU compiler, and `counting`, which adds to `counts`."""

    def __init__(self, closed):
        self.counts, self.lengths = Counter(), {}  # `lengths` has the turns of each scan, which need no counting.
        self.named, self.counting = (
            core.jaxpr_as_fun(self._rewritten(closed, itertools.count(), counted)) for counted in (False, True)
        )

    def _rewritten(self, jaxpr, numbers, counted, key=None):
        """Number the loops and branches within. If `counted`, each run of the jaxpr adds one to `counts[key]`."""
        if isinstance(jaxpr, core.ClosedJaxpr):
            return jaxpr.replace(jaxpr=self._rewritten(jaxpr.jaxpr, numbers, counted, key))
        equations = self._count(key) if counted and key else []
        for equation in jaxpr.eqns:
            equations += self._equations(equation, numbers, counted)
        return jaxpr.replace(eqns=equations, effects=jaxpr.effects.union(*(x.effects for x in equations)))

    def _equations(self, equation, numbers, counted):
        kind, parameters, before = equation.primitive.name, dict(equation.params), []
        # The choice of a platform is made by the compiler, and what only the CPU runs needs no counting.
        platforms = parameters.get("branches_platforms")
        number = next(numbers) if kind in ("while", "cond", "scan") and not platforms else None
        for name, value in equation.params.items():
            if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
                key = (number, 0) if name == "body_jaxpr" else None
                parameters[name] = self._rewritten(value, numbers, counted, key)
            elif name == "branches" and not platforms:
                parameters[name] = tuple(self._rewritten(x, numbers, counted, (number, k)) for k, x in enumerate(value))
        source = equation.source_info
        if number is not None:
            source = source.replace(name_stack=source.name_stack.extend(f"flow{number}"))
            if kind == "scan":
                self.lengths[number] = parameters["length"] // max(1, parameters["unroll"])
            elif counted:
                before = self._count((number, ENTERED))
        effects = set(equation.effects).union(*(x.effects for x in core.jaxprs_in_params(parameters)))
        return [*before, equation.replace(params=parameters, source_info=source, effects=effects)]

    def _count(self, key):
        return list(jax.make_jaxpr(lambda: jax.debug.callback(partial(self.counts.update, [key])))().eqns)
