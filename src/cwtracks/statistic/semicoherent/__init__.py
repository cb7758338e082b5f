"""The semicoherent statistic, which adds detectors and SFTs coherently over the time `search.coherence`.

The data are recut into *blocks* of half the coherence time. A *segment* is two neighbouring blocks, so segments overlap
by half, and row k of a table is the segment of blocks k and k + 1. The statistic is

    s = Σ over the segments of |Fa|² + |Fb|²,

where Fa and Fb are the F-statistic's sums over the detectors of the demodulated data, times the antenna patterns a and
b. This is the weak-signal limit of the Bayes factor (Prix, arXiv:2409.13069). In noise, Fa and Fb have the covariance
M, the antenna matrix. z is s less its mean in noise, divided by its standard deviation.

In this package a *bin* is 1 / coherence wide, unless it is called an SFT bin. A block's *response* is the amplitude
that a unit signal gives in it, and its *level* is the response if there were no lines and no cleaning. Its noise has
the variance response × *taper*, where the taper is 1 except at the edges of gaps. Amplitudes are in the
blocks' *unit*, the strain that gives the value one at a response of one.

A `BlockStream` holds the blocks. Its `cells` have the axes detector, block, bin and part, where the parts are the real
part, the imaginary part and the response. Its `sites` are the states of the Earth and the detectors at the middle of
each block. To *demodulate* is to interpolate a block between TAPS bins, from one below the track's bin to two above,
and to turn the signal's phase out of it. An injection is not stored in the cells: `leaked` gives what it adds at any
frequency, as the cells are read. `phasor` returns the cosine and the sine of a phase in *turns* of 2π.
"""
