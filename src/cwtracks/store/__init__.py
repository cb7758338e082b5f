"""Where a campaign's files lie, and how they are read and written.

Each HDF5 file records its *kind*, such as "boxes", and a *digest*: a hash of all the settings and data that decided its
contents. A file is *current* if its digest is the one that the campaign would now give it.
"""
