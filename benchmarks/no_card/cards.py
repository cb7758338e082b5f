"""The published figures of the cards.

Bandwidths, memory and FLOP/s are from NVIDIA's data sheets of the H100 SXM and the A100 SXM with 80 GB, without tensor
cores. The rest is from its white papers on the two architectures, and the CUDA C++ Programming Guide's table of compute
capabilities.
"""

from typing import NamedTuple

USABLE = 0.75  # JAX claims this share of a card's memory.
# The A100's white paper gives 5,120 bytes a clock for the level-2 cache. The H100's gives none, so it gets the same.
CACHE_BANDWIDTH = 5120 * 1.41e9


class Card(NamedTuple):
    name: str
    capability: int  # CUDA's major compute capability
    multiprocessors: int
    lanes: int  # of float32, in one multiprocessor
    clock: float  # Hz
    bandwidth: float  # bytes/s, of the card's memory
    link: float  # bytes/s, of PCI Express in one direction
    float32: float  # FLOP/s, which count a fused multiply-add as two
    float64: float
    cache_bytes: int
    shared_bytes: int  # of one multiprocessor
    memory_bytes: int = 80 * 10**9

    @property
    def usable_bytes(self):
        return int(USABLE * self.memory_bytes)


CARDS = {
    "h100": Card("NVIDIA H100 80GB HBM3", 9, 132, 128, 1.98e9, 3.35e12, 64e9, 67e12, 34e12, 50 * 2**20, 228 * 2**10),
    "a100": Card("NVIDIA A100-SXM4-80GB", 8, 108, 64, 1.41e9, 2.039e12, 32e9, 19.5e12, 9.7e12, 40 * 2**20, 164 * 2**10),
}
