"""How weak a signal the search would have found: forecast beforehand, estimated afterwards and checked by injections.

These terms are shared:

- The *depth* is √Sn / h0, the paper's Eq. (37). A source's mean z falls as 1 / depth².
- A *box* is one of the paper's hyperboxes. The search keeps the loudest template of each.
- The boxes are sorted by z. The N_reject loudest are *rejected*, and the next N_cand are *selected* as candidates.
- The *filter* drops templates whose number count is too low, so a box may have no template at all.
- The *estimate* is the paper's semi-analytic detection probability, which uses the thresholds of a finished search. The
  *forecast* is a rougher one for the plan, which needs no data.
- A *trial* is a signal in simulated Gaussian noise, or in none, that measures what the bank and the engine lose. An
  *injection* is a signal that is added to the campaign's own data.
- A source's *mean z* is the mean of z over the noise, on the source's own track. The *reported z* is that of the
  loudest template that the search finds near it.

These come from other packages:

- An `Engine` searches one band's template bank. Its `region` is the band's part of parameter space, and `boxes` are the
  hyperboxes. `engine.around(p, ...)` returns a *near search*, which tries only the templates near the signals `p`, and
  `engine.detections` keeps those of its results that are close enough to a signal to count as finding it.
- The *oversampling* is the paper's o, the density of the bank. A bank's `Coverage` gives the `share` of its templates
  that lie within each distance of a few typical sources. The distance between two tracks is their rms difference in
  frequency bins.
- A `DetectionStatistic` works out z from one band's data, which are its `spectrogram`. It adds signals to the data in
  batches, each on its own, and an `injection_index` says which of them a template sees.
- `ExpectedSensitivity` says how a statistic behaves in Gaussian noise, without data. `GaussianNoise` is the
  distribution of one template's z in such noise.
- The noise *floor* is the shape of Sn against frequency. `spectrogram.floor` is None if it is flat across the band.
- *Cleaning* removes the bins of SFTs that hold instrumental artefacts. `spectrogram.removed` marks them, and is None if
  the data were not cleaned.
- `p` and `Templates` hold the parameters λ of any number of templates or sources, as a dict of arrays. *Unit
  coordinates* run from 0 to 1 along each axis of the region. The first two are the sky, and the last is the frequency.
- An *address* is a tuple of integers that seeds random numbers, so that they do not depend on how jobs are split.
"""
