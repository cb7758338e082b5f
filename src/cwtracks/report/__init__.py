"""The HTML report with its plots, and the tables that commands print on the terminal.

- A *campaign* is all the work that one config describes. It searches each narrow frequency *band* on its own.
- *z* is the detection statistic in standard deviations (σ) above its mean in Gaussian noise.
- A *box* is one of the paper's hyperboxes: a small part of a band's parameter space, whose loudest template is kept.
- The loudest N_reject boxes of a band are *rejected*, and the next N_cand are *selected*. Both are *candidates*.
- A box *stands out* if noise is unlikely to give so high a z anywhere in the campaign. It is *signal-like* if it also
  passes the tests for artefacts.
- The *depth* is √Sn / h0, in 1/√Hz, at which the search finds 95 % of sources. The *estimate* predicts it, and
  *injections* of simulated signals check it.
- The *follow-up* tests a candidate on a *ladder* of ever longer coherence times, its *rungs*.
"""
