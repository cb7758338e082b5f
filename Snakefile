"""A blind search for continuous gravitational waves: snakemake --configfile CONFIG"""

from cwtracks.campaign.wiring import Wiring

wiring = Wiring(config, workflow)


# Used only with `--software-deployment-method apptainer`; envs/Containerfile makes it.
container: wiring.image


wildcard_constraints:
    band=r"\d+\.\d+",
    hertz=r"\d+-\d+",
    part=r"[^/]+",


onstart:
    wiring.start()


onsuccess:
    wiring.succeed()


onerror:
    wiring.fail()


rule all:
    input:
        local(str(wiring.final.candidates)),
        local(str(wiring.final.sensitivity)),
        local(str(wiring.final.report)),
        local(wiring.stamp),
    default_target: True
    localrule: True


include: "workflow/rules/prepare.smk"
include: "workflow/rules/search.smk"
include: "workflow/rules/sensitivity.smk"
include: "workflow/rules/report.smk"
