"""The semicoherent statistic, which adds detectors and SFTs coherently over the time `search.coherence`.

The data are recut into *blocks* of half the coherence time. A *segment* is two neighbouring blocks, so segments overlap
by half, and row k of a table is the segment of blocks k and k + 1. The statistic is

    s = Σ over the segments of |Fa|² + |Fb|²,

where Fa and Fb are the F-statistic's sums over the detectors of the demodulated data, times the antenna patterns a and
b. This is the weak-signal limit of the Bayes factor (Prix, arXiv:2409.13069). In noise, Fa and Fb have the covariance
M, the antenna matrix. z is s less its mean in noise, divided by its standard deviation.

In this package a *bin* is 1 / coherence wide, unless it is called an SFT bin. A block's *response* is the amplitude
that a unit signal gives in it, and its *level* is the response if there were no lines and no cleaning. Its noise has
the variance response × *taper*, where the taper is 1 except at the edges of gaps.
"""
