"""Where a campaign's files lie, and how they are read and written.

Each HDF5 file records its *kind*, such as "boxes", and a *digest*: a hash of all the settings and data that decided its
contents. A file is *current* if its digest is the one that the campaign would now give it.

- A *campaign* is the whole search that one config describes. It runs in *stages*, and a *job* does one stage's work
  for a band, or for a *span* of its items, such as boxes or injections. A *checkpoint* is a job's unfinished work.
- A *box* is a hyperbox of the parameter space, of which the search keeps the loudest template.
- *Screening* leaves out whole SFTs that are implausibly faint or repeated. *Cleaning* removes instrumental artefacts
  from the *cells* of the data, a cell being one bin of one SFT.
- A spectrogram's `psd` is one noise level for each SFT. Its `floor` is the shape of the noise against frequency, and is
  None if the floor is *even*, which means flat across the band.
- The *follow-up* examines a candidate at ever longer coherence times. Its `Outcome` has the verdict and the best fit.
"""
