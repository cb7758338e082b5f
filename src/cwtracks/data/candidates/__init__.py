"""The files in which other programs write sources and candidates, each read as a table of text."""
