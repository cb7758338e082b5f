"""Turn the compiler's output into the launches, the waits and the time of whole calls."""

import re
from collections import defaultdict
from dataclasses import astuple, dataclass
from typing import NamedTuple

from no_card.cards import CACHE_BANDWIDTH
from no_card.flow import ENTERED, number_of
from no_card.hlo import Module
from no_card.work import work_of

# These three are round figures, and no card's own. NVIDIA's article "Getting Started with CUDA Graphs" (Gray, 2019)
# timed a kernel of 2.9 μs on a V100: it took 9.6 μs if the host waited for it, 3.8 μs if not, and 3.4 μs in a graph.
LAUNCH_SECONDS, WAIT_SECONDS = 5e-6, 15e-6
NODE_SECONDS = 2e-6  # for each thunk of a command buffer, which also costs one launch as a whole
THUNK = re.compile(r"(\d+): (k\w+)(?:(?!\d+: k).)*?(?:grid: \[(\d+), (\d+), (\d+)\]|(?=\d+: k)|$)")
CONTAINERS = ("kSequential", "kDynamicSlice", "kWhile", "kConditional")


@dataclass(frozen=True)
class Cost:
    launches: float = 0.0  # of single thunks, of command buffers and of transfers
    nodes: float = 0.0  # thunks within command buffers
    waits: float = 0.0  # in which the card stands still until the host has read a result
    moved: float = 0.0  # bytes of the card's memory
    busy: float = 0.0  # seconds in which the card moves bytes or computes

    def __add__(self, other):
        return Cost(*(x + y for x, y in zip(astuple(self), astuple(other), strict=True)))

    def __mul__(self, times):
        return Cost(*(x * times for x in astuple(self)))

    @property
    def overhead(self):
        """The seconds of launches and waits. None is taken to overlap with the card's work, though many would."""
        return self.launches * LAUNCH_SECONDS + self.nodes * NODE_SECONDS + self.waits * WAIT_SECONDS

    @property
    def seconds(self):
        return self.busy + self.overhead


class Thunk(NamedTuple):
    kind: str
    blocks: int | None  # of threads; a library chooses its own
    in_graph: bool
    opens_graph: bool


class Line(NamedTuple):
    """One instruction's share of some calls. That of a loop or a branch includes what it runs."""

    depth: int  # the loops and branches around it
    name: str
    source: str
    runs: float
    limit: str  # what sets its time, or the turns of a loop
    cost: Cost


class Program:
    """A function as it is compiled for a card."""

    def __init__(self, card, output):
        self.card, self.module, memory = card, Module(output.hlo), output.memory
        self.new_bytes = memory.temp_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
        self._thunks = _thunks_by_instruction(output)

    def lines(self, calls, counts, lengths):
        """The lines of so many `calls`, given the `counts` and `lengths` of their `Flow`."""
        return self._lines(self.module.entry, calls, 0, counts, lengths)

    def _lines(self, computation, runs, depth, counts, lengths):
        lines = []
        for each in self.module.computations[computation].instructions if runs else ():
            thunks = self._thunks.get(each.name, [])
            if each.opcode in ("while", "conditional", "call"):
                bodies, waits, limit = self._bodies(each, counts, lengths)
                inner = [x for name, n in bodies for x in self._lines(name, runs * n, depth + 1, counts, lengths)]
                in_graph = any(x.in_graph for x in thunks)  # The card then decides by itself, in a node of the graph.
                own = Cost(sum(x.opens_graph for x in thunks), nodes=waits * in_graph, waits=waits * (not in_graph))
                cost = own * runs + total(inner, depth + 1)
                lines += [Line(depth, each.name, self.module.source(each), runs, limit, cost), *inner]
            elif thunks:
                cost, limit = self._cost(each, [x for x in thunks if x.kind not in CONTAINERS])
                name = f"{each.name} {max(each.results, key=lambda x: x.nbytes)}"
                lines.append(Line(depth, name, self.module.source(each), runs, limit, cost * runs))
        return lines

    def _bodies(self, instruction, counts, lengths):
        """For one run of a loop or branch: how often each of its computations runs, its waits, and a description."""
        if instruction.opcode == "call":
            return [(instruction.called("to_apply"), 1)], 0, "call"
        if known := instruction.find(r'"known_trip_count":\{"n":"(\d+)"'):  # The host counts, and skips the condition.
            return [(instruction.called("body"), int(known))], 0, f"{known} turns"
        number = number_of(instruction)
        if number not in lengths and not counts[number, ENTERED]:
            raise LookupError(f"The CPU did not count {instruction.name}, of {self.module.source(instruction)}.")
        if instruction.opcode == "while":
            turns = lengths[number] if number in lengths else counts[number, 0] / counts[number, ENTERED]
            bodies = [(instruction.called("condition"), turns + 1), (instruction.called("body"), turns)]
            return bodies, turns + 1, f"{turns:.3g} turns, not static"
        names = re.findall(r"%([\w.-]+)", instruction.find(r"branch_computations=\{(.*?)\}"))
        names = names or [instruction.called("false_computation"), instruction.called("true_computation")]
        return [(name, counts[number, k] / counts[number, ENTERED]) for k, name in enumerate(names)], 1, "branch"

    def _cost(self, instruction, thunks):
        """The cost of one run, and what limits it."""
        card, work = self.card, work_of(instruction, self.module)
        moved = work.moved * len(thunks)  # A sort makes several passes, with a thunk for each.
        # The published FLOP/s count a multiplication and an addition for each operation.
        limits = {
            "memory": moved / card.bandwidth,
            "cache": work.gathered / CACHE_BANDWIDTH,
            "float32": 2 * work.single / card.float32,
            "float64": 2 * work.double / card.float64,
        }
        limit = max(limits, key=limits.get)
        # A block of threads runs on one multiprocessor, so that few blocks leave the rest of the card idle.
        used = min(1, max(x.blocks or card.multiprocessors for x in thunks) / card.multiprocessors)
        nodes, launches = sum(x.in_graph for x in thunks), sum(x.opens_graph or not x.in_graph for x in thunks)
        cost = Cost(launches + work.further_launches, nodes, 0, moved, limits[limit] / used)
        return cost, "launch" if cost.overhead > cost.busy else limit if used == 1 else f"{limit}, few blocks"


def total(lines, depth=0):
    return sum((line.cost for line in lines if line.depth == depth), Cost())


def _thunks_by_instruction(output):
    origins = re.findall(r'profile_annotation: "(.*)"\s+thunk_id: (\d+)', output.origins)
    origins = {int(number): name for name, number in origins}
    thunks, graph_indent, opens = defaultdict(list), None, False
    for line in output.thunks.splitlines():
        for found in THUNK.finditer(line):
            number, kind, *grid = found.groups()
            # A command buffer holds the thunks that are indented below it.
            if graph_indent is not None and found.start() <= graph_indent:
                graph_indent = None
            if kind == "kCommandBuffer":
                graph_indent, opens = found.start(), True
                continue
            blocks = int(grid[0]) * int(grid[1]) * int(grid[2]) if grid[0] else None
            thunks[origins.get(int(number))].append(Thunk(kind, blocks, graph_indent is not None, opens))
            opens = False
    return dict(thunks)
