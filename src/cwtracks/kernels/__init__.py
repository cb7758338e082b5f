"""What all JAX kernels share: calls, loops, sizes of work, fast trigonometry and frequency tracks.

The same code runs on one CPU core and on a GPU, and only the sizes differ. The modules share these terms:

- A *kernel* is a function that JAX compiles, with its compiler XLA. It runs on the *device*, which is a GPU or the CPU.
  The *host* is the CPU that runs Python and NumPy.
- A *call* is one launch of a kernel. It works on many *items*, such as templates or signals.
- A kernel's loops go in *steps*. A step works on as many items as fit a core's cache, or a share of a GPU's memory.
- JAX compiles a kernel anew for each shape of its arrays. Arrays of items therefore have a fixed length, their *room*.
  The first `count` entries are real, and the rest are *padding*.
- A *table* holds the values that are summed along tracks, like the paper's normalised spectrogram. It has a *row* for
  each SFT or segment, and a *column* for each frequency.
- A *stripe* is a run of at most 512 consecutive rows. A sum along a track is done stripe by stripe, so that a GPU can
  work on many stripes at once.
- A *tree* is what JAX calls a pytree: arrays in nested tuples, dicts and records.
- A *static* value is compiled into a kernel. A *traced* one is an array whose value is known only when the kernel runs.
- The *tally* counts calls, work and transfers for benchmarks and tests. It never changes a result.

These come from other packages:

- `p` holds templates, as a dict with an array for each parameter. `xp` is `numpy` or `jax.numpy`.
- A `Model` gives a template's *track*, its frequency against time. `Model.observed` returns the track less `f0`, in
  *bins* of 1 / `model.run.t_coh` Hz. `SampleEpochs` holds a few dozen times, with a detector's motion at each.
- A `Region` is the part of a model's parameter space that one band searches. It has an axis for each parameter, and
  the template density goes as each parameter to the power of its entry in `exponents`.
"""
