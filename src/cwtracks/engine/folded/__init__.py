"""The engine for circular binaries."""
