rule strain:
    """Turn one detector's strain over one stretch of time into SFTs."""
    output:
        wiring.layout.strain_sfts("{hertz}", "{part}"),
    params:
        digest=wiring.campaign.survey.fingerprint,
    log:
        wiring.log("strain", "hertz", "part"),
    resources:
        mem_mb=wiring.growing(2000),
        runtime=wiring.growing(60),
    conda:
        "../../envs/cpu.yaml"
    shell:
        "{JOB} strain {output[0]:q} --band {wildcards.hertz} --part {wildcards.part:q} > {log:q} 2>&1"


rule prepare:
    """Read a band's part of the SFTs, and normalise it."""
    input:
        strain_sfts=wiring.strain_sfts,
    output:
        wiring.file("sfts"),
        wiring.file("spectrogram"),
    params:
        digest=wiring.digest("prepare"),
    log:
        wiring.log("prepare", "band"),
    resources:
        mem_mb=wiring.mem_mb("prepare"),
        runtime=wiring.runtime("prepare"),
    conda:
        "../../envs/cpu.yaml"
    shell:
        "{JOB} prepare {output[0]:q} --band {wildcards.band} --digest {params.digest} > {log:q} 2>&1"
