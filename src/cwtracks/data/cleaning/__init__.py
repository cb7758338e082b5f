"""Find instrumental artefacts in the data themselves, and remove them. docs/cleaning.md states the rules.

- A *slot* is one of the equal intervals into which the span of the data is cut. It lasts 1, 2, 4, ... SFT lengths.
- A *rectangle* is the set of one detector's cells in one slot and a few adjacent bins. It is indexed by its detector,
  its slot and its central bin. Cleaning removes the rectangles that are too loud for both noise and a signal.
- The *excess* of a cell is its normalised power over the mean of that power in noise, minus one. The *power* of a
  rectangle is its mean excess, in units of the band's typical noise power.
- A rectangle's *significance* is its excess in standard deviations of a Gaussian. It is *loud* if noise would hardly
  ever give that significance.
- A *listed* line is one that `data.lines` names, or that `steady.py` finds too steady to be a signal.

`clean.clean` is the entry point.
"""
