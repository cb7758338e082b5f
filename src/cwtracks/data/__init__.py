"""SFTs, strain, simulation, the normalised spectrogram and the detectors' response."""
