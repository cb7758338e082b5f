"""The code that runs a campaign under Snakemake, and looks after its output folder meanwhile.

- A *campaign* is all the work that one config describes. The *frozen* campaign is that config together with a summary
  of the data, saved as JSON so that every job makes the same plan.
- A *stage* is one kind of work, such as `search`. It has one Snakemake rule, and usually some jobs in each frequency
  band. A *final* stage (`tables` or `report`) has a single job, which needs all bands.
- A *job* is one stage's work for one set of *wildcards*, the variable parts of its file names, such as `band` and
  `part`. A job's *kinds* are the names of its output files. `Job` is our record of it; Snakemake's is typed `Any`.
- A stage is *gathered* if a later one merges its files, after which they are not needed. The search is such a stage.
- The *layout* (`store/layout.py`) gives the path of each file in the output folder.
- A *digest* is a hash of the settings that decide a job's result. A file that stores another digest is *stale*.
- A *launch* is one call of `cwtracks run` or `snakemake`. A campaign may take several.
- An *executor* is the Snakemake plugin that starts jobs: on this machine, with SLURM or in a cloud.
- A *profile* is a YAML file of Snakemake's options. `workflow` is Snakemake's object for all the rules that it has read
  and their settings, and its `dag` is the graph of jobs.
- *In storage* means that the jobs' files lie in a cloud bucket, because the machines share no file system.
"""
