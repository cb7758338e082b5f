"""The candidates of each band, and how weak a signal would be among them."""


rule mismatch:
    """Measure how much of a simulated signal the band's search recovers."""
    input:
        spectrogram=OUT / "bands/{band}/spectrogram.h5",
    output:
        mismatch=OUT / "bands/{band}/mismatch.h5",
    params:
        job=job("mismatch"),
        digest=digest("mismatch"),
    resources:
        **resources("mismatch"),
    log:
        OUT / "logs/mismatch/{band}.log",
    priority: 1
    shell:
        "{params.job} --digest {params.digest} --log={log:q}"


rule select:
    """Select the band's candidates, and estimate its sensitivity depth."""
    input:
        spectrogram=OUT / "bands/{band}/spectrogram.h5",
        sfts=branch(needs_sfts, then=OUT / "bands/{band}/sfts.h5"),
        boxes=OUT / "bands/{band}/boxes.h5",
        mismatch=OUT / "bands/{band}/mismatch.h5",
    output:
        selection=OUT / "bands/{band}/selection.h5",
    params:
        job=job("select"),
        digest=digest("select"),
    resources:
        **resources("select"),
    log:
        OUT / "logs/select/{band}.log",
    priority: 1
    shell:
        "{params.job} --digest {params.digest} --log={log:q}"


rule inject:
    """Add signals to the band's own SFTs and search for them, to check that depth."""
    input:
        sfts=OUT / "bands/{band}/sfts.h5",
        spectrogram=OUT / "bands/{band}/spectrogram.h5",
        boxes=OUT / "bands/{band}/boxes.h5",
        selection=OUT / "bands/{band}/selection.h5",
    output:
        injections=OUT / "bands/{band}/inject/{part}.h5",
    params:
        job=job("inject"),
        digest=digest("inject"),
    resources:
        **resources("inject"),
    log:
        OUT / "logs/inject/{band}/{part}.log",
    priority: 1
    shell:
        "{params.job} --digest {params.digest} --log={log:q}"
