rule mismatch:
    """Measure what the engine and its bank make of a signal."""
    input:
        spectrogram=wiring.file("spectrogram"),
    output:
        wiring.file("mismatch"),
    params:
        job=wiring.job("mismatch"),
        digest=wiring.digest("mismatch"),
    log:
        wiring.log("mismatch", "band"),
    resources:
        **wiring.resources("mismatch"),
    priority: 1
    shell:
        "{params.job} --band {wildcards.band} --digest {params.digest} --log={log:q} -- {output:q}"


rule select:
    """Estimate the depth, and find the best N_reject for each N_cand."""
    input:
        spectrogram=wiring.file("spectrogram"),
        boxes=wiring.file("boxes"),
        mismatch=wiring.file("mismatch"),
    output:
        wiring.file("selection"),
    params:
        job=wiring.job("select"),
        digest=wiring.digest("select"),
    log:
        wiring.log("select", "band"),
    resources:
        **wiring.resources("select"),
    priority: 1
    shell:
        "{params.job} --band {wildcards.band} --digest {params.digest} --log={log:q} -- {output:q}"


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
        job=wiring.job("inject"),
        digest=wiring.digest("inject"),
    log:
        wiring.log("inject", "band", "part"),
    resources:
        **wiring.resources("inject"),
    priority: 1
    shell:
        "{params.job} --band {wildcards.band} --part {wildcards.part:q} --digest {params.digest} --log={log:q} -- {output:q}"
