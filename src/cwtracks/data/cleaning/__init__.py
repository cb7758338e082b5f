"""Finding instrumental artefacts in the data themselves, and taking them out. docs/cleaning.md gives the rules."""
