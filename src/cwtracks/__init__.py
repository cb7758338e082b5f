"""Blind searches for continuous gravitational waves."""
