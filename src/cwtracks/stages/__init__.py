"""The stages of the workflow. Each has a module that defines its `STAGE`, and `pipeline` lists them in order.

- A *stage* is one kind of work, and has one Snakemake rule. A *job* is one piece of that work, usually for one band.
- A job's *wildcards* tell it from the stage's other jobs, as in Snakemake. Its *span* is the range of boxes or of
  injections that it handles, which the wildcard `part` names. In other stages `part` is any name that tells jobs apart.
- A stage's *fan-out* lists the wildcards of the jobs that one band needs.
- A *kind* of file, such as `boxes`, is its name among a rule's inputs or outputs. HDF5 files record their kind.
- A job's *digest* is a hash of all that decides its result. A file is *current* if it holds that digest, and otherwise
  *stale*. A digest includes those of the stages before it, so that a change redoes all that depends on it.
- A *checkpoint* holds the work of an unfinished job, from which the job can resume.
- The *boxes* are the paper's hyperboxes. A *selection* rejects the N_reject loudest, and selects the next N_cand. The
  rejected boxes are left out of the sensitivity, but they are followed up together with the selected ones.

These come from other packages:

- A `Campaign` is all the work of one config, and a `Band` is the plan for one narrow range of the frequency f0.
- The *statistic* gives a template its z, the paper's Eq. (36). `p` holds templates, as an array for each parameter.
- The *engine* finds the loudest template of each box. It *sweeps* one *tile*, a run of consecutive boxes, at a time.
  Meanwhile it keeps the best templates so far in a *toplist*, which it then scores exactly.
- The engine's *state*, or `state_columns`, are the thresholds in z that its search applied within each box. They let a
  *near search*, of only the templates near an added signal, predict what a search of the whole band would find.
- The `Follower` follows up a candidate with ever longer coherence times. Its `Outcome` holds the *verdict*: signal,
  artefact or noise.
- The *depth* is √Sn / h0, the paper's Eq. (37). An `Estimate` predicts it from the z of a finished search's boxes.
- A *cell* is one frequency bin of one SFT. The data's *fingerprint* is a digest of their files or of their simulation.
- A `Cost` is the planned time and memory of one job, with the number of jobs and the disk that they fill together. In
  the constants for it, a name such as CELL_BYTES or BOX_SECONDS means the bytes per cell or the seconds per box.

`cwtracks.planning` defines the other terms.
"""
