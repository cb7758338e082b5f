"""Turn the files of finished bands into the campaign's tables: the candidates, the depths and the verdicts.

- The search keeps the loudest template of each hyperbox, or *box*, and ranks the boxes of a band by z.
- A *selection*, or `Choice`, *rejects* the N_reject loudest boxes and *selects* the next N_cand. Both kinds are
  candidates, but the sensitivity does not count on the rejected ones.
- A *depth* is √Sn / h0 (Eq. (37)). A band's depth at a *level*, such as 0.95, is that at which this share of sources is
  detected.
- A *peak* is a local maximum that the follow-up reached from one box or from several. Its *verdict* is signal, artefact
  or noise.
"""
