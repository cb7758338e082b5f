"""Files of strain, which is a detector's time series, and the making of SFTs from them.

A *piece* is one detector's unbroken strain in one HDF5 file, or in one frame of a frame file. A *flag* is a named
condition, such as CBC_CAT1, that is on or off in each second. A *mask* holds several flags as the bits of one integer a
second. `rate` is the number of samples a second. GWOSC is the Gravitational Wave Open Science Center.
"""
