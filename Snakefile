"""A blind search for continuous gravitational waves: snakemake --configfile CONFIG"""

from cwtracks.runner.wiring import Wiring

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
        wiring.targets(),
    default_target: True
    localrule: True


# A rule for each record in src/cwtracks/stages/, which is where its files are named.
for stage in wiring.stages:

    rule:
        name:
            stage.name
        input:
            files=wiring.inputs(stage),
            awaited=wiring.awaited(stage),
        output:
            **wiring.outputs(stage),
        params:
            job=wiring.command(stage),
            digest=wiring.digest(stage),
        log:
            wiring.log(stage),
        resources:
            **wiring.resources(stage),
        priority: stage.priority
        localrule: wiring.is_local(stage)
        shell:
            "{params.job} --digest {params.digest} --log={log:q} -- {output:q} < <(printf '%s\\0' {input.files:q})"


wiring.describe_rules()
