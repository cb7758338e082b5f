"""SFTs from files, from strain or from simulation, as the config's `data` section describes them.

A *source* here is an origin of data, and not a star. Each kind of source subclasses `base.DataSource` in a module of
its own, and `registry.SOURCES` finds it by its key in the config. `summary`, `levels` and `load` serve all kinds alike.

A *bin* is a frequency in units of 1 / Tsft, and a band is given as its `first_bin` and its `n_bins`. A *digest* is a
short hash of all that decides some data, so a new digest shows that results from those data are out of date. `cache`
is a folder that keeps what has been learnt about each file, so that the file need not be examined again.

These terms come from `cwtracks.data`:

- A file's *stamp* is its name, size and modification time, which show a change without the file being read.
- A `Catalogue` is an index of SFT files. Each of its *blocks* is one SFT's header, and covers the bins [low, high).
- A `StrainPiece`, or *piece*, is one detector's strain in one file or frame. Its *flags* mark its good times.
- An `SFTMaker` filters, gates and transforms strain. To *gate* is to take the loud glitches out of it.
- *Screening* leaves out the SFTs that are implausibly faint or that repeat others. The rest are *sound*.
"""
