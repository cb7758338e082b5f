"""What a GPU would do with the kernels, read from XLA's own GPU compiler on a machine that has no card.

The compiler is in the folder that `make gpu-compiler` fills, which must be on PYTHONPATH. XLA's terms are these:

- *HLO* is its language for a program. A *computation* is a list of *instructions*, such as the body of a loop.
- A *fusion* is an instruction that does a whole computation in one pass, without storing what lies between.
- A *thunk* is one order that the host gives the card: a fusion, a copy, an FFT, a loop or a branch.
- A *command buffer* is a run of thunks that are launched together, as a CUDA graph.
"""
