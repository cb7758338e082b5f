"""All that knows Snakemake, and the care of an output folder while it runs."""
