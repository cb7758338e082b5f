"""The formulae that the search, the injections and the follow-up all share. Most serve both NumPy and JAX.

"JKS" is Jaranowski, Królak and Schutz (1998), whose notation the paper and LALSuite use. The modules share these
terms:

- `xp` is the array library, `numpy` or `jax.numpy`. XLA is the compiler of JAX.
- `p` holds templates, as a dict with an array for each parameter.
- A *block* is one of the short stretches of equal length into which the data are cut, to be added up with their phases.
- A vector has x, y and z along its first axis, unless its annotation says otherwise.
"""
