"""Detection statistics, which turn one band's data and a template into z, the paper's Eq. (36).

`base` and `detection` hold the interface. `power` is the paper's statistic, and `semicoherent` is the one that
`search.coherence` selects. These terms are shared:

- The *exact statistic* follows a template's track in double precision, with the template's own weights. All reported
  numbers come from it.
- A *table* holds values in time (rows) and frequency (columns). The engines sum a table along tracks, which
  approximates z quickly.
- A *sky patch* is a part of the sky whose templates share one set of weights in a table.
- A *cell* is one bin of one SFT. Cleaning removes the cells that hold artefacts.
- Injections are made in batches, and each is added to the data on its own. An `injection_index` says which injection of
  the batch a template sees.
- A *strip* is the few bins around an injection's track in each row. Only these bins are stored for an injection.
- A *view* is a table as seen with the weights of one sky patch and with at most one injection.
- Kernels are compiled for arrays of a fixed length, `room`, of which only the first `count` entries are in use. They
  sum over *stripes*, which are runs of rows short enough to stay in a processor's cache.

An argument `p` holds any number of templates, as a dict of arrays by parameter. An argument `one` holds a single
template, in arrays of length one. These come from other packages:

- The `Spectrogram` is a band's normalised power, Eq. (6), with a row for each SFT of any detector. Its `floor` is the
  shape of Sn against frequency, or None if that is flat. The SFTs have WING more bins at each end, for the running
  median. Its `moments` describe one cell in Gaussian noise: the `mean` and the `variance` of the normalised power, and
  as `count` the probability that the cell adds to the number count.
- `a` and `b` are the antenna patterns at ψ = 0. Each is the product of a detector's *tensor* with one of a sky
  position's two `polarisations`, which are also called its `basis`. A tensor is stored as its six distinct components.
- The *device* is the CPU or GPU on which JAX runs the compiled *kernels*. `upload` and `download` move arrays there and
  back, and `padded` lengthens them to a `room` by repeating the last entry. `widened` repeats an array's last column
  up to a round width, so that neighbouring bands can share their compiled kernels.
- `fusion_barrier(x)` returns x unchanged, and only keeps the compiler from working x out again at each use.
  `read(x, i)` is x[i], `sliced` is a slice, and `ordered_sum` is a sum over the first axis in a fixed order.
- `each_of(function, items, count, step)` applies a function to each of the first `count` items, and `in_steps` to
  slices of them. Both take `step` items at a time. `step_size(bytes_each, most)` chooses that number to fit the memory.
  Its `most` is often a fraction of the room, so that the last step spends little on padding.
- The *tally* counts the kernels' work for benchmarks, and changes no result. `note_work`, the `work` of these loops and
  the `used` share of a `download` serve only that.
"""
