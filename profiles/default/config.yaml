# Applies to every run. Each setting yields to the command line and to any other profile.
__use_yte__: true
__definitions__:
  - from cwtracks.runner.profiles import runs_here, unset

?if unset("cores", "jobs") and runs_here():
  cores: all
?if unset("keep-going"):
  keep-going: true
?if unset("rerun-incomplete", "ignore-incomplete"):
  rerun-incomplete: true
# Not `code` or `software-env`, so that upgrading the package redoes no search.
?if unset("rerun-triggers"):
  rerun-triggers: [mtime, params, input]
# Snakemake's lock covers one working directory and outlives a killed run. The workflow locks the output itself.
?if unset("nolock"):
  nolock: true
# The default solves an integer programme whenever a job ends.
?if unset("scheduler"):
  scheduler: greedy
