"""SFTs from files, from strain or from simulation, as the config's `data` section describes them."""
