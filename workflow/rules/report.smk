rule tables:
    """List the candidates and the depths of all bands."""
    input:
        bands=wiring.band_results,
    output:
        wiring.layout.candidates,
        wiring.layout.sensitivity,
        wiring.layout.stamp(wiring.campaign.digest),
    params:
        digest=wiring.campaign.digest,
    log:
        wiring.log("tables"),
    resources:
        mem_mb=wiring.growing(1000 + len(wiring.bands)),
        runtime=wiring.growing(10 + len(wiring.bands) / 50),
    conda:
        "../../envs/cpu.yaml"
    shell:
        "{JOB} tables {output[0]:q} > {log:q} 2>&1"


rule report:
    """Draw the report."""
    input:
        bands=wiring.band_results,
    output:
        wiring.layout.report,
    params:
        digest=wiring.campaign.digest,
    log:
        wiring.log("report"),
    resources:
        mem_mb=wiring.growing(1000 + len(wiring.bands)),
        runtime=wiring.growing(10 + len(wiring.bands) / 50),
    conda:
        "../../envs/cpu.yaml"
    shell:
        "{JOB} report {output[0]:q} > {log:q} 2>&1"
