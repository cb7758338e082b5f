"""The commands that do not run the workflow: `plan`, `inspect`, `score`, `refine`, `follow` and `bench`.

- A *campaign* is all the work that one config describes. It searches each narrow frequency *band* on its own.
- A *template* is one set of a source's parameters, and its *track* is its frequency at the detector against time. The
  name `p` stands for templates, as a dict with an array for each parameter.
- The *model* turns parameters into tracks. Its *columns* are the parameters as tables give them.
- *z* is the detection statistic in standard deviations (σ) above its mean in Gaussian noise.
- The *depth* is √Sn / h0, in 1/√Hz, at which the search finds 95 % of sources.
- A *box* is one of the paper's hyperboxes: a small part of a band's parameter space, whose loudest template is kept.
- A band's N_reject loudest boxes are *rejected*, and the next N_cand are *selected*. Both kinds are *candidates*.
- An *engine* (`direct`, `sliding` or `folded`) is a way to find the loudest template of each box.
- The *coherence* is the length of the segments of a semicoherent search. Without one, the search sums SFT power.
- A *bin* is a frequency in units of 1 / Tsft. `WING` is half the window of the running median that estimates the noise.
  So many extra bins are read on each side of those that are searched.
- A band's *region* is its parameter space. Its *axes* are the model's parameters, with the sky first and `f0` last. A
  model has a *standard track* if its parameters and its track are those of the isolated or the binary model.
- A *statistic* holds a band's data, and its `score(p)` gives the exact z of templates. `take(p, rows)` picks templates.
- The *mismatch* is the share of a signal's z that the *bank* of templates loses. More *oversampling* makes it denser.
- An orbit has the projected semi-major axis `asini`, the time of ascending node `tasc`, the time of periapsis `tp` and
  the argument of periapsis `argp`. `f1` and `f2` are the *spin-downs*: the derivatives of `f0` at the time `ref_time`.
"""
