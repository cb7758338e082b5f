"""Simulated noise, artefacts and signals."""
