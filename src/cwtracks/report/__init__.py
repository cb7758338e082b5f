"""Plots, the HTML page and the tables of the terminal."""
