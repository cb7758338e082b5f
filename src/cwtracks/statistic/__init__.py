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

An argument `p` holds any number of templates, and an argument `one` holds a single template.
"""
