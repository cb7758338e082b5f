"""The stages of the workflow. Each has a module that defines its `STAGE`, and `pipeline` lists them in order.

- A *stage* is one kind of work, and has one Snakemake rule. A *job* is one piece of that work, usually for one band.
- A job's *wildcards* tell it from the stage's other jobs, as in Snakemake. Its *span* is the range of boxes or of
  injections that it handles, which the wildcard `part` names.
- A *kind* of file, such as `boxes`, is its name among a rule's inputs or outputs. HDF5 files record their kind.
- A job's *digest* is a hash of all that decides its result. A file is *current* if it holds that digest, and otherwise
  *stale*. A digest includes those of the stages before it, so that a change redoes all that depends on it.
- A *checkpoint* holds the work of an unfinished job, from which the job can resume.
- The *boxes* are the paper's hyperboxes. A *selection* rejects the N_reject loudest, and selects the next N_cand. The
  rejected boxes are left out of the sensitivity, but they are followed up together with the selected ones.

`cwtracks.planning` defines the other terms.
"""
