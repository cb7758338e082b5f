rule search:
    """Find the loudest template of each box in a group."""
    input:
        spectrogram=wiring.file("spectrogram"),
    output:
        wiring.part("search"),
    params:
        digest=wiring.digest("search"),
    log:
        wiring.log("search", "band", "part"),
    resources:
        mem_mb=wiring.mem_mb("search"),
        runtime=wiring.runtime("search"),
    conda:
        "../../envs/cpu.yaml"
    shell:
        "{JOB} search {output[0]:q} --band {wildcards.band} --part {wildcards.part:q} --digest {params.digest} > {log:q} 2>&1"


rule gather:
    """Join a band's groups of boxes into one table."""
    input:
        parts=wiring.search_parts,
    output:
        wiring.file("boxes"),
    params:
        digest=wiring.digest("search"),
    log:
        wiring.log("gather", "band"),
    resources:
        mem_mb=wiring.mem_mb("gather"),
        runtime=wiring.runtime("gather"),
    conda:
        "../../envs/cpu.yaml"
    shell:
        "{JOB} gather {output[0]:q} --band {wildcards.band} --digest {params.digest} > {log:q} 2>&1"
