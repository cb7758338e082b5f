"""The engines `direct` and `sliding`, which look up every row of the table for every template of a random bank.

The bank is a `bank.random.RandomBank`:

- It draws random track *shapes*, each known by its tile and its *serial* number within that tile.
- In `direct`, a tile is one box and a shape is one template. In `sliding`, a tile is the boxes along the frequency of
  one subband, and a shape gives a template in every bin of the subband. Those templates are its *lanes*.
- `bank.tiles` is the number of tiles along each axis, so `tile % bank.tiles[-1]` is a tile's subband.
- A tile is a grid of *cells*, each with a run of serial numbers, so that the shapes near a signal can be drawn alone.
"""
