"""The data and the signal with their phases, for the semicoherent search and for the follow-up.

The paper's statistic adds the power of SFTs. Here complex amplitudes are added first, over detectors and over time.
`blocks` and `variance` prepare the data, `timing` gives a source's phase, `samples` and `demodulation` take that phase
out of the data, and `windows` sums the result. They share these terms:

- A *block* is a stretch of one detector's data, half as long as the search's coherence time `run.t_coh`. Blocks do not
  overlap, and begin at the same times in all detectors.
- A *segment* is two neighbouring blocks. The semicoherent search adds the power of all segments.
- A *bin* is 1 / `run.t_coh` wide, unless it is called an SFT bin. A *column* is a frequency in bins, counted from the
  first bin of the blocks.
- A *cell* is one bin of one block or of one SFT. Cleaning removes disturbed cells of the SFTs, and the others are
  *kept*.
- A cell's *response* is the factor with which a signal's amplitude appears in it. The data are weighted by 1 / Sn, so
  the response is about one in usual noise, less in louder noise, and zero in a gap.
- A *source* is a vector of parameters that begins with f0, alpha and delta. `timing.TimingModel.names` lists them.
- A *sample* is the complex amplitude of one block at a source's frequency, with the source's phase taken out.
- `a` and `b` are the antenna patterns. Phases are in *turns*, or cycles, of 2π radians.
- *The statistic* is |Fa|² + |Fb|², added up over stretches of data. Fa and Fb are the sums of a × sample and of b ×
  sample over one stretch. Their covariance in noise is the *antenna matrix* M = [[A, C], [C, B]].

These come from other packages:

- `SFTs` holds a band's complex SFTs, a row for each, and `Spectrogram` their noise: the `psd` of each SFT, its
  `noise_weights` (1 / Sn, with a mean of one), and a `floor` that is None unless Sn varies across the band. The noise
  is estimated by a running median over MEDIAN_BINS SFT bins, which reaches WING bins to each side.
- `BarycentricStates`, here called `sites`, holds the motion of the Earth and the detectors at the middle of each block.
  Lengths are in light-seconds and velocities in units of c. `project` and `dot` are scalar products of such vectors.
- `Templates`, called `p`, is a dict with an array for each parameter. `xp` is `numpy` or `jax.numpy`.
- A *kernel* is a function that JAX compiles. `fusion_barrier(x)` returns x unchanged, and only makes the compiled code
  work it out once. `phasor(turns)` returns the cosine and the sine of a phase.
"""
