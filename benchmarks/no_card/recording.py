"""Run some work on the CPU, and record what it would ask of a card."""

import time
from collections import Counter, defaultdict
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import jax
import numpy as np

from cwtracks.kernels import calls
from cwtracks.kernels.calls import Kernel
from no_card.compiler import kernel_settings, output_for, shapes_of
from no_card.flow import Flow
from no_card.program import Cost, Program, total

CALL = Kernel.__call__
VARIANTS = {}  # by signature, so that each is compiled once


@Kernel
def _idle(*arguments):
    """Do nothing, so that a call costs only what every call costs the host."""


def signature(kernel, arguments, fixed):
    """Calls with equal signatures run the same compiled program."""
    arrays, *static = kernel.inputs(arguments, fixed)
    leaves, structure = jax.tree.flatten(shapes_of(arrays))
    return kernel, structure, *leaves, *static


class Variant:
    """A kernel with the shapes and the static arguments of one call."""

    def __init__(self, kernel, arguments, fixed):
        with kernel_settings():
            traced = kernel.jitted.trace(*kernel.inputs(arguments, fixed))
            self.flow = Flow(traced.jaxpr)
        self.name = f"{kernel.function.__module__.removeprefix('cwtracks.')}.{kernel.name}"
        self._shapes, self._results = jax.tree.leaves(shapes_of(arguments)), jax.tree.structure(traced.out_info)
        donated = [k for k, x in enumerate(jax.tree.leaves(traced.args_info)) if x.donated]
        self._named = jax.jit(self.flow.named, donate_argnums=donated, compiler_options=calls.OPTIONS)
        self._counting, self._programs = jax.jit(self.flow.counting), {}

    def run(self, arguments):
        """Return the results, and the counts of the loops and branches."""
        self.flow.counts.clear()
        with kernel_settings():
            results = [x.block_until_ready() for x in self._counting(*jax.tree.leaves(arguments))]
        jax.effects_barrier()
        return jax.tree.unflatten(self._results, results), self.flow.counts

    def program(self, card):
        if card not in self._programs:
            self._programs[card] = Program(card, output_for(card, self._named, *self._shapes))
        return self._programs[card]


class Stopwatch:
    """The processor time of some work, without that of compiling."""

    def __init__(self):
        self._compiled = set()
        self.restart()

    def restart(self):
        self._started, self._aside = time.process_time(), 0.0

    def each(self, items):
        """Restart at the first of the items, so that the start of a job is left out."""
        self.restart()
        yield from items

    @contextmanager
    def aside(self):
        started = time.process_time()
        yield
        self._aside += time.process_time() - started

    @contextmanager
    def running(self):
        with patch.object(Kernel, "__call__", lambda kernel, *x, **fixed: self.call(kernel, x, fixed)):
            self.restart()
            yield self
            self.seconds = time.process_time() - self._started - self._aside

    def call(self, kernel, arguments, fixed):
        with self.aside():
            if (key := signature(kernel, arguments, fixed)) not in self._compiled:
                self._compiled.add(key)
                with kernel_settings():  # The copies are for a kernel that overwrites its arguments.
                    copies = jax.tree.map(lambda x: x.copy() if isinstance(x, jax.Array) else x, arguments)
                jax.block_until_ready(CALL(kernel, *copies, **fixed))
        return jax.block_until_ready(CALL(kernel, *arguments, **fixed))


class Recording(Stopwatch):
    """The calls and transfers of some work. Its `seconds` are the host's alone."""

    def restart(self):
        self.calls, self.counts, self.alive = Counter(), defaultdict(Counter), Counter()  # each by variant
        self.transfers = self.transferred = self.waits = 0
        super().restart()

    @contextmanager
    def running(self):
        put, get, block = jax.device_put, jax.device_get, jax.block_until_ready

        def upload(tree, *arguments, **keywords):
            self._transfer(tree, from_card=False)
            return put(tree, *arguments, **keywords)

        def download(tree):
            self.waits += bool(self._transfer(tree, from_card=True))
            return get(tree)

        def wait(tree):
            self.waits += 1
            return block(tree)

        with ExitStack() as stack:
            stack.enter_context(patch.multiple(jax, device_put=upload, device_get=download, block_until_ready=wait))
            yield stack.enter_context(super().running())

    def _transfer(self, tree, from_card):
        with self.aside():
            arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) == from_card]
            self.transfers += len(arrays)
            self.transferred += sum(np.asarray(x).nbytes for x in arrays)
        return len(arrays)

    def call(self, kernel, arguments, fixed):
        self._transfer(arguments, from_card=False)
        with self.aside():
            key, waits = signature(kernel, arguments, fixed), self.waits
            if key not in VARIANTS:
                VARIANTS[key] = Variant(kernel, arguments, fixed)
            variant = VARIANTS[key]
            self.alive[variant] = max(self.alive[variant], sum(x.nbytes for x in jax.live_arrays()))
            results, counts = variant.run(arguments)
            self.calls[variant] += 1
            self.counts[variant].update(counts)
            CALL(_idle, *arguments)  # This compiles it.
            self.waits = waits
        CALL(_idle, *arguments)  # It shows how long a call takes the host, and whether the host waits for the card.
        return results

    def lines(self, card):
        """The lines of each variant's program, for all of its calls."""
        return {x: x.program(card).lines(n, self.counts[x], x.flow.lengths) for x, n in self.calls.items()}

    def transfer_cost(self, card):
        """That of the uploads, the downloads and the host's waits for results."""
        return Cost(launches=self.transfers, waits=self.waits, busy=self.transferred / card.link)

    def cost(self, card):
        return sum(map(total, self.lines(card).values()), self.transfer_cost(card))

    def peak_bytes(self, card):
        """Of the arrays on the card, with a call's temporaries and results. cuFFT's workspace is not known."""
        return max(alive + variant.program(card).new_bytes for variant, alive in self.alive.items())
