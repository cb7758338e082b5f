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
"""
