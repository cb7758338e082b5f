"""The formulae that the search, the injections and the follow-up all share. Most serve both NumPy and JAX.

"JKS" is Jaranowski, Królak and Schutz (1998), whose notation the paper and LALSuite use.
"""
