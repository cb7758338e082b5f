"""The search of each band. All rules after `search` have priority, so that bands finish as their searches do."""


rule search:
    """Find the loudest template of each hyperbox in a group."""
    input:
        spectrogram=OUT / "bands/{band}/spectrogram.h5",
        sfts=branch(needs_sfts, then=OUT / "bands/{band}/sfts.h5"),
    output:
        search=OUT / "bands/{band}/search/{part}.h5",
    params:
        job=job("search"),
        digest=digest("search"),
    resources:
        **resources("search"),
    log:
        OUT / "logs/search/{band}/{part}.log",
    shell:
        "{params.job} --digest {params.digest} --log={log:q}"


rule gather:
    """Join a band's groups of hyperboxes into one table."""
    input:
        search=each("search", OUT / "bands/{band}/search/{part}.h5"),
    output:
        boxes=OUT / "bands/{band}/boxes.h5",
    params:
        job=job("gather"),
        digest=digest("gather"),
    resources:
        **resources("gather"),
    log:
        OUT / "logs/gather/{band}.log",
    priority: 1
    shell:
        "{params.job} --digest {params.digest} --log={log:q}"
