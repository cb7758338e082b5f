"""Work out a campaign's bands, template banks, jobs and costs from the config and the headers of the data.

- A *campaign* is all the work that one config describes. A *launch* is one call of `cwtracks run` on it.
- A *band* is a narrow range of the source's frequency f0, which is searched on its own.
- The *boxes* of a band are the paper's hyperboxes. The search keeps the loudest template of each.
- An *engine* is an algorithm that finds those templates. A *tile* is a run of consecutive boxes that share its work.
- A *cell* is one frequency bin of one SFT.
- The *rates* are the speeds of a device, as `cwtracks bench` measures them. They turn work into seconds.
- A *digest* is a hash of all that decides a result. A stored result is current if it has today's digest.
- The data's *fingerprint* is a digest of their files, or of the settings of their simulation.
"""
