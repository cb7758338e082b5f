"""The engine `folded`, which searches for binaries by folding the data at each orbital period.

Once the Doppler shift and the spin-down are taken out, a binary's track repeats with every orbit. So Fourier transforms
can give z on a grid, for a whole plane of frequencies and orbital phases at once. A local search then refines the
loudest grid templates of each box. The grid is a `bank.lattice.Lattice`, whose neighbours are one *step* apart.

- A *point* is a sky position together with one value of each spin-down.
- The *amplitude* of an orbit is f0 × asini × omega in bins, which is how far the orbit swings the track.
- A *plane* is all frequencies of a subband and all orbital phases, for one point, amplitude, omega, ecc and argp.
- A *period row* is the planes that differ only in omega. A *dither* shifts the grid by a random part of a step.
- The *scale* of a subband is f0 × t_coh at its middle, which turns a velocity v/c into a shift in bins.
- A *segment* is here a stretch of time so short that no track moves by more than a step of the grid. The rows of the
  table within a segment are added up before anything is transformed.
- A *merged* row of the table is the weighted sum of a few SFTs of one segment, as `search.coarse_pass` uses it.
- A *term* is one wavenumber κ of the Fourier transform along the frequency axis.
- A *harmonic* is one multiple h of the orbital frequency.
"""
