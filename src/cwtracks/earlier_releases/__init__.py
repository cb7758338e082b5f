"""Code that serves only the output folders of releases 0.1.0 and 0.2.0. A new campaign needs none of it.

Upgrading must not repeat a search that is still valid, nor keep a result that is now known to be wrong. Each module
deals with one way in which those releases differ from today's code. The planning and the stages call these modules,
which therefore take plain values and functions, and no `Campaign` or `Job`.

An argument named `stored` is the frozen campaign that the last launch left in work/campaign.json.
"""
