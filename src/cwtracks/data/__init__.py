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
"""
