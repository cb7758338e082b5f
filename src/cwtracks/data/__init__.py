"""The data of a search: SFTs, which are read, simulated, screened and cleaned here, and their normalised spectrogram.

The modules share these terms.

- A *bin* is one step in frequency of an SFT, 1 / tsft Hz. A *cell* is one bin of one SFT.
- The *power* of a cell is |x|². Its *normalised power* is s = 4 |x|² / (tsft Sn), the paper's Eq. (6).
- The *noise floor* is the mean power of the noise against frequency. A running median over the bins of each SFT
  estimates it.
- The *wings* are the bins at each end of the SFTs that lack a whole median window. The spectrogram leaves them out.
- An SFT's *noise weight* goes as 1 / Sn.
- An *artefact* is excess power that is no signal, such as an instrumental line.
- *Screening* leaves out whole SFTs that are too faint or are repeated. *Cleaning* removes the cells that hold
  artefacts.
- A *band* is the range of frequency that is searched at one time. A *track* is a signal's bin in each SFT.
- `tsft` is the length of an SFT in seconds. The PSD is the one-sided Sn, and the ASD is its square root.
- In an array of cells, the *rows* are the SFTs and the *columns* are the bins. A range [first, stop) excludes `stop`.

These come from other packages.

- z is a template's power above its mean in noise, in standard deviations. The *depth* is √Sn / h0 for the faintest
  signals that a search finds. An *injection* is a simulated signal that is added to the data to measure that.
- `DetectorStates` holds the position, the velocity and the orientation of the detector at each SFT. Its `patterns`
  are the antenna patterns a and b.
- `InputError` is an error whose message is shown to the user. `warn_once` logs a warning that it has not yet given.
- Names such as `data.lines` in the prose and the messages are keys of the user's config file.
"""
