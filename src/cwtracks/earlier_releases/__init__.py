"""Code that serves only the output folders of releases 0.1.0 and 0.2.0. A new campaign needs none of it.

Upgrading must not repeat a search that is still valid, nor keep a result that is now known to be wrong. Each module
deals with one way in which those releases differ from today's code. The planning and the stages call these modules,
which therefore take plain values and functions, and no `Campaign` or `Job`.

An argument named `stored` is the frozen campaign that the last launch left in work/campaign.json. Its "survey" is
the summary of the data's headers. These terms come from other packages:

- A *launch* is one call of `cwtracks run`. A *band* is a narrow range of frequency, whose files are in bands/<name>.
- A *digest* is a hash of all that decides a result. The data's *fingerprint* is a digest of their files.
- The *engine* finds the loudest template of each hyperbox, or *box*. The *statistic* gives a template its z.
- The engine's *state*, or `state_columns`, are the thresholds in z that its search applied within each box. Only the
  engine `folded` has any. An injection is searched with them, so that it fares as it would in the full search.
- *Screening* leaves out SFTs that are repeated or far too faint. *Cleaning* removes artefacts from those that remain.
- The *noise floor* is the mean power of the noise against frequency. An SFT's `psd` is its level of noise.
- A *chunk* is a stretch of one detector's strain, from which one SFT file is made.
"""
