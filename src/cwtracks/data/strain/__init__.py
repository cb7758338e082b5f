"""Strain files, and the way from strain to SFTs."""
