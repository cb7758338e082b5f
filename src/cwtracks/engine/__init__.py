"""The engines, which find the loudest template of each hyperbox. `cwtracks.bank` defines boxes, patches and subbands.

An engine first *sweeps* its bank: it ranks the templates by a fast approximation of z, which is a sum of values along
each track through the statistic's `Table`. It then *rescores* the best few of each box with the exact statistic.

- A *tile* is a run of consecutive boxes that share work, and so are swept together.
- A *toplist* holds the loudest templates of a box so far. Its *threshold* is the z that a template needs to enter it.
- A *look-up* is the reading of one value of the table, for one template in one row. Costs are counted in look-ups.
- A table has one or two *kinds* of value: the power, and perhaps the number count.
- A *view* is the table as weighted for one patch of sky, with one injection or none.
- The *filter* drops templates whose number count is less than `count_sigmas` standard deviations above its mean.
- A *near search* tries only the templates near an injected signal, to predict what a search of the whole band finds.
- A *kernel* is a compiled function that runs on the *device*, a CPU or a GPU. Python and NumPy run on the *host*.

From `cwtracks.bank`:

- The `Region` is the parameter space of a band, and `Hyperboxes` cut it into boxes, numbered with the sky slowest and
  f0 fastest. *Unit coordinates* run from 0 to 1 along each of its axes. A `TrackExtent` says how far its tracks move.
- Templates are compared by the rms difference of their tracks, in *bins rms*, at a few dozen times or *epochs*. A bin
  is 1 / `t_coh` hertz. `Coverage` relates the size of a random bank to the *gap* from a source to its nearest template.
- `Templates`, usually called `p`, is a dictionary with an array for each parameter. `take(p, index)` indexes them all.

From `cwtracks.statistic`:

- A `Statistic` holds the data of a band. Its `score` gives the exact `Scores` of templates, and its `table` a `Table`.
- A `Table` has `values` as [kind, row, column], with a *row* for each SFT or segment and a *column* for each frequency,
  and `weights` as [view, row]. `table.place` finds the column at which a frequency is stored. An injection changes only
  a *strip* of columns around its track, which is stored apart.
- `table.motion` has each row's time `t` in seconds from the middle of the data, and its detector's `velocity` in units
  of c and `position` in light-seconds from the barycentre. A semicoherent table has the Earth's centre in place of a
  detector, and its `direction` is the unit vector to the middle of each view's patch.
- A `TableSpec` has the `layout` and the costs of a statistic's tables. A semicoherent statistic makes them `per_patch`,
  with several `points` to a bin and no number count, and `barycentric`: to be folded in the barycentre's time.

From `cwtracks.kernels`:

- A kernel's arrays have a fixed length, their *room*. The first `count` entries are real, and `padded` fills the rest.
- `in_steps` and `each_of` loop over such entries a *step* at a time. `step_size(bytes_each, most)` fits a step to the
  device's memory; the factors 4 and 8 in its first argument are the bytes of a number.
- `fusion_barrier` returns its argument unchanged, and only stops the compiler from working it out more than once.
- `note_work`, `note_bytes` and the second argument of `download` count padding for benchmarks, and change no result.
"""
