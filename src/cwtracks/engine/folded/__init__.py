"""The engine `folded`, which searches for binaries by folding the data at each orbital period.

Once the Doppler shift and the spin-down are taken out, a binary's track repeats with every orbit. So Fourier transforms
can give z on a grid, for a whole plane of frequencies and orbital phases at once. A local search then refines the
loudest grid templates of each box. `bank.lattice` defines the grid's points, amplitudes, planes and period rows.

- A *segment* is here a stretch of time so short that no track moves by more than a step of the grid. The rows of the
  table within a segment are added up before anything is transformed.
- A *term* is one wavenumber κ of the Fourier transform along the frequency axis.
- A *harmonic* is one multiple h of the orbital frequency.
"""
