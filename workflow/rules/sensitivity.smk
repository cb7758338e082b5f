rule mismatch:
    """Measure what the engine and its bank make of a signal."""
    input:
        spectrogram=wiring.file("spectrogram"),
    output:
        wiring.file("mismatch"),
    params:
        digest=wiring.digest("mismatch"),
    log:
        wiring.log("mismatch", "band"),
    resources:
        mem_mb=wiring.mem_mb("mismatch"),
        runtime=wiring.runtime("mismatch"),
    conda:
        "../../envs/cpu.yaml"
    shell:
        "{JOB} mismatch {output[0]:q} --band {wildcards.band} --digest {params.digest} > {log:q} 2>&1"


rule select:
    """Estimate the depth, and find the best N_reject for each N_cand."""
    input:
        spectrogram=wiring.file("spectrogram"),
        boxes=wiring.file("boxes"),
        mismatch=wiring.file("mismatch"),
    output:
        wiring.file("selection"),
    params:
        digest=wiring.digest("select"),
    log:
        wiring.log("select", "band"),
    resources:
        mem_mb=wiring.mem_mb("select"),
        runtime=wiring.runtime("select"),
    conda:
        "../../envs/cpu.yaml"
    shell:
        "{JOB} select {output[0]:q} --band {wildcards.band} --digest {params.digest} > {log:q} 2>&1"


rule inject:
    """Add signals to the band's own SFTs, and search the bank near each."""
    input:
        sfts=wiring.file("sfts"),
        spectrogram=wiring.file("spectrogram"),
        boxes=wiring.file("boxes"),
        selection=wiring.file("selection"),
    output:
        wiring.part("inject"),
    params:
        digest=wiring.digest("inject"),
    log:
        wiring.log("inject", "band", "part"),
    resources:
        mem_mb=wiring.mem_mb("inject"),
        runtime=wiring.runtime("inject"),
    conda:
        "../../envs/cpu.yaml"
    shell:
        "{JOB} inject {output[0]:q} --band {wildcards.band} --part {wildcards.part:q} --digest {params.digest} > {log:q} 2>&1"
