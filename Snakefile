"""The workflow is in workflow/Snakefile."""

# At the top of a git repository that serves as a module, Snakemake would take the empty path for "/".
top = workflow.current_basedir
top.path = top.path or "."


# The second argument keeps `all` the default target.
include: top.join("workflow/Snakefile"), overwrite_default_target=True
