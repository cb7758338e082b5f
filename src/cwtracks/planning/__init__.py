"""Work out a campaign's bands, template banks, jobs and costs from the config and the headers of the data.

- A *campaign* is all the work that one config describes. A *launch* is one call of `cwtracks run` on it.
- A *band* is a narrow range of the source's frequency f0, which is searched on its own.
- The *boxes* of a band are the paper's hyperboxes. The search keeps the loudest template of each.
- An *engine* is an algorithm that finds those templates. A *tile* is a run of consecutive boxes that share its work.
- The *statistic* gives a template its z. The engine approximates z by summing a *table* along the template's track.
  A table has a *row* for each SFT, or in a semicoherent search for each coherent stretch. Work grows with the rows.
- A *track* is a template's frequency at the detector against time. A band's `Region` is its parameter space, and its
  `TrackExtent` says which bins its tracks reach. `t_coh` is `search.coherence` if that is set, or else an SFT's length.
- A *stage* is one kind of work, and a *job* is one piece of it. A band's *grouping* is the sizes of its jobs.
- N_cand boxes are *selected* as candidates, after the N_reject loudest are *rejected*. Both are followed up.
- A *chunk* is a stretch of one detector's strain, of which one job makes SFTs.
- A *cell* is one frequency bin of one SFT.
- The *rates* are the speeds of a device, as `cwtracks bench` measures them. They turn work into seconds.
- A *digest* is a hash of all that decides a result. A stored result is current if it has today's digest.
- The data's *fingerprint* is a digest of their files, or of the settings of their simulation.
- The `DataSummary` is what the headers tell of the data. Its `n_sfts` has the number of SFTs of each detector.
"""
