"""The statistic that adds detectors and SFTs in phase."""
