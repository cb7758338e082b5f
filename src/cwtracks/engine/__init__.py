"""The engines, which find the loudest template of each hyperbox. `cwtracks.bank` defines boxes, patches and subbands.

An engine first *sweeps* its bank: it ranks the templates by a fast approximation of z, which is a sum of values along
each track through the statistic's `Table`. It then *rescores* the best few of each box with the exact statistic.

- A *tile* is a run of consecutive boxes that share work, and so are swept together.
- A *toplist* holds the loudest templates of a box so far. Its *threshold* is the z that a template needs to enter it.
- A *look-up* is the reading of one value of the table, for one template in one row. Costs are counted in look-ups.
- A table has one or two *kinds* of value: the power, and perhaps the number count.
- A *view* is the table as weighted for one patch of sky, with one injection or none.
- The *filter* drops templates whose number count is less than `count_sigmas` standard deviations above its mean.
- A *near search* tries only the templates near an injected signal, to predict what a search of the whole band finds.
- A *kernel* is a compiled function that runs on the *device*, a CPU or a GPU. Python and NumPy run on the *host*.
"""
