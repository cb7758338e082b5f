"""What is done with a candidate after the search.

A *candidate* is the loudest template of a hyperbox that the search has selected. Its *track* is its frequency at the
detector against time, and *z* is the statistic along that track, in standard deviations of Gaussian noise. The distance
between two templates is the root mean square of the gap between their tracks, in frequency bins: *bins rms*.

- `diagnostics` makes quick tests for artefacts, with the search's own statistic.
- `portrait` computes the arrays for the report's figures.
- `peak` finds the ranges of parameters that another program should follow up.
- `follow` is the hierarchical follow-up, which gives each candidate a verdict.
"""
