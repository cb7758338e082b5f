# Without the second argument, Snakemake would forget that `all` is the default target of an included workflow.
include: "workflow/Snakefile", overwrite_default_target=True
