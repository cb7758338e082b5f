"""The bytes and the arithmetic of one instruction of the optimised HLO."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

PICKING = ("slice", "dynamic-slice", "gather")  # These read only as many elements as they give.
UPDATING = ("dynamic-update-slice", "scatter")  # At the end of a fusion, these write into their first operand.
FREE = {
    *PICKING,
    *("parameter", "constant", "iota", "bitcast", "bitcast-convert", "reshape", "broadcast", "transpose", "reverse"),
    *("copy", "tuple", "get-tuple-element", "real", "imag", "complex", "dynamic-update-slice"),
}
# A card has no single instruction for these. The numbers are rough lengths of the routines that stand for them.
OPERATIONS = dict.fromkeys(("divide", "remainder", "sqrt", "rsqrt", "exponential", "exponential-minus-one"), 10)
OPERATIONS |= dict.fromkeys(("sine", "cosine", "tan", "tanh", "atan2", "log", "log-plus-one", "power", "erf"), 30)
LONGEST_IN_ONE_PASS = 4096  # A longer FFT is taken not to fit a multiprocessor's shared memory, and makes two passes.


class Work(NamedTuple):
    moved: float = 0.0  # bytes to and from the card's memory, with each element counted once
    gathered: float = 0.0  # bytes that gathers fetch, with every repeat. The cache serves these.
    single: float = 0.0  # operations on integers and in float32
    double: float = 0.0  # operations in float64
    further_launches: int = 0  # that a library makes beyond the thunk's own


def work_of(instruction, module):
    if instruction.opcode == "fusion":
        return _fusion(module.computations[instruction.called("calls")])
    if instruction.opcode == "fft":
        return _fft(instruction)
    if instruction.opcode == "custom-call":
        return _library_call(instruction)
    moved = instruction.nbytes + sum(x.nbytes for x in instruction.operands)
    return Work(moved, 0, *_by_precision(instruction, _operations(instruction) * instruction.size))


def _fusion(computation):
    """Go back from the results, and find how much of each instruction they need.

    A need is a pair: how many different elements, and how many evaluations. They differ because a fusion stores
    nothing, so that each thread works out again what a broadcast or a gather repeats.
    """
    # Users that take an element at their own index share its evaluation. Those that pick other elements do not.
    shared, picked = defaultdict(lambda: np.zeros(2)), defaultdict(lambda: np.zeros(2))
    moved, gathered, operations, in_place = 0.0, 0.0, np.zeros(2), set()
    for result in _results(computation.root):
        if result.opcode in UPDATING:
            in_place.add(result.name)
            size = result.operands[1 if result.opcode == "dynamic-update-slice" else -1].size
            moved += size * result.results[0].itemsize * (2 if result.opcode == "scatter" else 1)
        else:
            size = result.size
            moved += result.nbytes
        shared[result.name] = np.array([size, size], float)
    for each in reversed(computation.instructions):
        elements, evaluations = shared[each.name] + picked[each.name]
        if not (elements and each.size):
            continue
        elements = elements if each.name in in_place else min(elements, each.size)
        if each.opcode == "parameter":
            moved += elements * each.results[0].itemsize
        if each.opcode == "gather":
            gathered += evaluations * each.results[0].itemsize
        operations += _by_precision(each, _operations(each) * evaluations)
        for k, operand in enumerate(each.operands):
            if each.name in in_place:
                need = np.full(2, operand.size if k else 0)
            else:
                need = _need(each, operand, k, elements, evaluations)
            if each.opcode in PICKING and k == 0:
                picked[operand.name] += need
            else:
                shared[operand.name] = np.maximum(shared[operand.name], need)
    return Work(moved, gathered, *operations)


def _results(root):
    if root.opcode in ("tuple", "bitcast", "get-tuple-element"):
        return list({x.name: x for operand in root.operands for x in _results(operand)}.values())
    return [root]


def _need(user, operand, k, elements, evaluations):
    """What a `user`, of which so much is needed, needs of its operand number k."""
    ratio = operand.size / user.size
    if not operand.results or not operand.results[0].shape:  # A scalar is worked out once.
        return np.ones(2)
    if user.opcode in PICKING and k == 0:
        return np.array([elements, evaluations])
    if user.opcode in ("broadcast", "gather"):
        return np.array([max(1, elements * ratio), evaluations])
    if user.opcode == "reduce-window":
        return np.array([min(elements * _window(user), operand.size), evaluations * _window(user)])
    return np.array([elements, evaluations]) * ratio


def _window(instruction):
    return math.prod(map(int, instruction.find(r"window=\{size=([\dx]+)").split("x")))


def _operations(instruction):
    """For one element of the result."""
    opcode, operands = instruction.opcode, instruction.operands
    if opcode in FREE or not instruction.size:
        return 0
    if opcode == "reduce":
        return len(instruction.results) * operands[0].size / instruction.size
    if opcode == "reduce-window":
        return _window(instruction)
    if opcode == "dot":
        return math.prod(operands[0].results[0].shape[k] for k in instruction.numbers("lhs_contracting_dims"))
    if opcode == "sort":  # A bitonic sort has this many rounds.
        rounds = math.log2(max(2, instruction.results[0].shape[instruction.numbers("dimensions")[0]]))
        return len(operands) * rounds * (rounds + 1) / 2
    if instruction.results[0].dtype.startswith("c"):
        return 4 if opcode == "multiply" else 2 * OPERATIONS.get(opcode, 1)
    return OPERATIONS.get(opcode, 1)


def _by_precision(instruction, operations):
    arrays = [*instruction.results, *(array for operand in instruction.operands for array in operand.results)]
    return (0, operations) if any(array.dtype in ("f64", "c128") for array in arrays) else (operations, 0)


def _fft(instruction):
    (operand,), kind = instruction.operands, instruction.find(r"fft_type=(\w+)")
    lengths = instruction.numbers("fft_length")
    passes = sum(1 if length <= LONGEST_IN_ONE_PASS else 2 for length in lengths)
    moved, launches = passes * (operand.nbytes + instruction.nbytes), passes
    if kind in ("IFFT", "IRFFT"):  # cuFFT does not divide by the length, so XLA does that in a pass of its own.
        moved, launches = moved + 2 * instruction.nbytes, launches + 1
    if kind == "IRFFT":  # cuFFT overwrites the input of this transform, so XLA gives it a copy.
        moved, launches = moved + 2 * operand.nbytes, launches + 1
    per_point = (2.5 if "R" in kind else 5) * math.log2(math.prod(lengths))
    return Work(moved, 0, *_by_precision(instruction, per_point * max(operand.size, instruction.size)), launches - 1)


def _library_call(instruction):
    target, operands = instruction.find(r'custom_call_target="(.*?)"').lower(), instruction.operands
    # A last result of plain bytes is the library's workspace.
    results = [x for x in instruction.results if x.dtype not in ("s8", "u8")]
    moved, first = sum(x.nbytes for x in (*results, *operands)), operands[0].results[0]
    if "gemm" in target or "matmul" in target:
        axes = instruction.find(r'"lhs_contracting_dimensions":\[(.*?)\]').replace('"', "").split(",")
        products = instruction.size * math.prod(first.shape[int(k)] for k in axes if k)
        return Work(moved, 0, *_by_precision(instruction, products * (4 if first.dtype.startswith("c") else 1)))
    if "sort" in target:  # A radix sort makes a pass for each byte of the key.
        return Work(moved * first.itemsize, further_launches=int(first.itemsize))
    return Work(moved)
