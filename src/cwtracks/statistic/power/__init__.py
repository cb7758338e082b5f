"""The paper's statistic: normalised SFT power, weighted and summed along a track."""
