"""The engine for segments of hours to months, for isolated stars. docs/long-segments.md has the method.

The parameter space is cut into *cells*: a small piece of sky, a range of f1 and f2, and a subband. For each cell:

1. `tables` takes the phase of the cell's middle, its *reference*, out of the data. One FFT then gives a segment's power
   at all frequencies, for one *shape* of track.
2. `sums` adds the segments' tables as a tree. A *node* stands for a run of consecutive segments, and has a table with a
   row for each shape that it can tell apart. A longer node needs more shapes, but each costs only one addition for each
   of its *children*. The segments are the lowest *level*, and the *root* has the templates of the grid.
3. `climb` moves the loudest *peaks* of that grid to the nearest maximum of the statistic.

Within a cell the phase is linear in a template's five *offsets* from the reference: see `metric`. Frequencies are
counted in *points*, which are half a bin of a segment. `layout` chooses all sizes, and `near` does the near search.
"""
