"""How weak a signal the search would have found: estimated, optimised and checked by injections."""
