# The stages after the search have priority, so that bands finish as their searches do.


rule search:
    """Find the loudest template of each box in a group."""
    input:
        spectrogram=wiring.file("spectrogram"),
    output:
        wiring.part("search"),
    params:
        job=wiring.job("search"),
        digest=wiring.digest("search"),
    log:
        wiring.log("search", "band", "part"),
    resources:
        **wiring.resources("search"),
    shell:
        "{params.job} --band {wildcards.band} --part {wildcards.part:q} --digest {params.digest} --log={log:q} -- {output:q}"


rule gather:
    """Join a band's groups of boxes into one table."""
    input:
        parts=wiring.search_parts,
    output:
        wiring.file("boxes"),
    params:
        job=wiring.job("gather"),
        digest=wiring.digest("gather"),
    log:
        wiring.log("gather", "band"),
    resources:
        **wiring.resources("gather"),
    priority: 1
    shell:
        "{params.job} --band {wildcards.band} --digest {params.digest} --log={log:q} -- {output:q}"
