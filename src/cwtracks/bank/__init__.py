"""The templates of a band: its parameter space, the hyperboxes that it is cut into, and the banks that fill them.

- The *region* is the parameter space of one band. Its *unit coordinates* are the paper's ξ, scaled to run from 0 to 1.
- A *track* is a template's frequency at the detector against time. A *bin* is 1 / `run.t_coh` hertz.
- The distance between two templates is the rms difference of their tracks, in *bins rms*.
- A *hyperbox*, or box, is a cell of a regular grid in the unit coordinates. A search keeps its loudest template.
- A *patch* is the part of the sky that a box spans. One set of antenna weights serves a whole patch.
- A track's *shape* is the track minus its f0. A *subband* is a range of f0 so narrow that one shape serves all of it.
- An *address* is the list of integers from which a random number is computed (see `draws`).
- A *resolution step* is the change of one parameter that moves a track by about a bin, Eq. (27).

These come from `cwtracks.models`:

- A `Model` gives the track of a template and lists the axes, each a `Parameter` with its `bounds`. The first two axes
  are the sky (`alpha` and `sin_delta`) and the last is `f0`. `model.run` has the times of the data.
- `run.t_coh` is the coherence time in seconds: Tsft, or the length of a segment in a semicoherent search.
- `Templates`, usually called `p`, is a dictionary with an array for each parameter. `take(p, index)` indexes them all.
- `SampleEpochs` are a few dozen times at which tracks are compared. At those, `offsets` gives each track minus its f0,
  in bins, as [template, epoch].
"""
