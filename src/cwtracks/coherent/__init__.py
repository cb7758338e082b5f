"""The data and the signal with their phases, and the statistic that adds detectors and SFTs in phase."""
