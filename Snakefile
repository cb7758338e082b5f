"""A blind search for continuous gravitational waves: snakemake --configfile CONFIG --cores N"""

from cwtracks.campaign.wiring import Wiring

wiring = Wiring(config, in_job=not workflow.is_main_process)
JOB = wiring.job


wildcard_constraints:
    band=r"\d+\.\d+",
    hertz=r"\d+-\d+",
    part=r"[^/]+",


onstart:
    wiring.start()


rule all:
    input:
        wiring.layout.candidates,
        wiring.layout.sensitivity,
        wiring.layout.report,
        wiring.layout.stamp(wiring.campaign.digest),
    default_target: True
    localrule: True


include: "workflow/rules/prepare.smk"
include: "workflow/rules/search.smk"
include: "workflow/rules/sensitivity.smk"
include: "workflow/rules/report.smk"
