"""Parse the text of an HLO module."""

import math
import re
from typing import NamedTuple

HEADER = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
INSTRUCTION = re.compile(r"\s+(ROOT )?%(\S+) = (.*?) ([a-z][a-z0-9-]*)\((.*?)\)(?:, (.*))?$")
ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\[([\d,]*)\]")


class Array(NamedTuple):
    dtype: str  # such as f32 or c64
    shape: tuple[int, ...]

    @property
    def size(self):
        return math.prod(self.shape)

    @property
    def itemsize(self):
        return 1 if self.dtype == "pred" else int(re.sub(r"\D", "", self.dtype)) / 8

    @property
    def nbytes(self):
        return self.size * self.itemsize

    def __str__(self):
        return f"{self.dtype}[{','.join(map(str, self.shape))}]"


class Instruction(NamedTuple):
    name: str
    results: list[Array]  # several if the result is a tuple
    opcode: str
    operands: list["Instruction"]
    attributes: str

    @property
    def size(self):
        """The elements of the first result."""
        return self.results[0].size if self.results else 0

    @property
    def nbytes(self):
        return sum(array.nbytes for array in self.results)

    def find(self, pattern):
        """The pattern's first group in the attributes, or an empty string."""
        return found[1] if (found := re.search(pattern, self.attributes)) else ""

    def numbers(self, attribute):
        return [int(x) for x in re.findall(r"\d+", self.find(rf"\b{attribute}=\{{(.*?)\}}"))]

    def called(self, attribute):
        """The name of the computation that this attribute gives."""
        return self.find(rf"\b{attribute}=%([\w.-]+)")


class Computation(NamedTuple):
    instructions: list[Instruction]  # each after its operands
    root: Instruction


class Module:
    def __init__(self, text):
        self.computations = {}
        for header, *lines in (block.strip().splitlines() for block in text.split("\n\n") if block.strip()):
            if found := HEADER.match(header):
                self.computations[found[2]] = _computation(lines[:-1])
                if found[1]:
                    self.entry = found[2]
        # These tables say from which line of Python an instruction comes.
        self._files = dict(re.findall(r'^(\d+) "(.*)"$', text.partition("FunctionNames")[0], re.M))
        places = re.findall(r"^(\d+) \{file_name_id=(\d+) function_name_id=\d+ line=(\d+)", text, re.M)
        self._places = {key: f"{'/'.join(self._files[file].split('/')[-2:])}:{line}" for key, file, line in places}
        self._frames = dict(re.findall(r"^(\d+) \{file_location_id=(\d+)", text, re.M))

    def source(self, instruction):
        """The file and line of Python, if the compiler has kept them."""
        return self._places.get(self._frames.get(instruction.find(r"stack_frame_id=(\d+)")), "")


def _computation(lines):
    named, root = {}, None
    for line in lines:
        is_root, name, result, opcode, operands, attributes = INSTRUCTION.match(line).groups()
        arrays = [Array(dtype, tuple(map(int, re.findall(r"\d+", shape)))) for dtype, shape in ARRAY.findall(result)]
        inputs = [named[each] for each in re.findall(r"%([\w.-]+)", operands)]
        named[name] = Instruction(name, arrays, opcode, inputs, attributes or "")
        root = named[name] if is_root else root
    return Computation(list(named.values()), root)
