# How the Snakemake workflow catalogue tells people to run this workflow.
usage:
  mandatory-flags:
    desc: >-
      Install the package cwtracks from this repository with pip, in the environment that has Snakemake. Then name
      the campaign's config; config/README.md lists those that ship.
    flags: --configfile config/demo.yaml
  # Jobs use the environment that starts them. Apptainer needs an image that the user builds from envs/Containerfile.
  software-stack-deployment:
    conda: false
    apptainer: true
    apptainer+conda: false
  # The workflow writes a report of its own, report.html.
  report: false
