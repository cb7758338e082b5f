"""The engines `direct` and `sliding`, which look up every row of the table for every template of a random bank.

`bank.random.RandomBank` defines the tiles, cells, shapes and lanes that these modules speak of.
"""
