"""`cwtracks bench`: measure the speed of this CPU or GPU, and check the results of its kernels (compiled functions).

- An engine *sweeps* a *tile*, which is a group of boxes, and keeps the loudest templates of each box in a *toplist*.
- A *track shape* is a template without its f0. The `direct` and `sliding` engines are the *look-up engines*, which read
  the power along each track from the statistic's *table*.
- `statistic.injector(sfts)(waves, h0)` returns a statistic with one copy of the data for each simulated signal, in
  which that signal is added. An `injection_index` says which copy each template is scored in.
- `engine.around(p, statistic)` returns a search of only the bank's templates near `p`, to be called on such data.
- `download` copies arrays from the device to the host.
"""
