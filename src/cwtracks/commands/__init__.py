"""The commands that do not run the workflow: `plan`, `inspect`, `score`, `refine`, `follow` and `bench`.

- A *campaign* is all the work that one config describes. It searches each narrow frequency *band* on its own.
- A *template* is one set of a source's parameters, and its *track* is its frequency at the detector against time. The
  name `p` stands for templates, as a dict with an array for each parameter.
- The *model* turns parameters into tracks. Its *columns* are the parameters as tables give them.
- *z* is the detection statistic in standard deviations (σ) above its mean in Gaussian noise.
- The *depth* is √Sn / h0, in 1/√Hz, at which the search finds 95 % of sources.
- A *box* is one of the paper's hyperboxes: a small part of a band's parameter space, whose loudest template is kept.
- An *engine* (`direct`, `sliding` or `folded`) is a way to find the loudest template of each box.
- The *coherence* is the length of the segments of a semicoherent search. Without one, the search sums SFT power.
"""
