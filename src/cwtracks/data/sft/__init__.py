"""SFT files."""
