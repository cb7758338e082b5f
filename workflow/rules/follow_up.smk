"""The verdicts. These rules have jobs only if the config has `follow_up`."""


rule share:
    """Divide `selection.budget`, if there is one, among the bands."""
    input:
        selection=each("select", OUT / "bands/{band}/selection.h5"),
    output:
        shares=OUT / "work/shares/{part}.h5",
    params:
        job=job("share"),
        digest=digest("share"),
    resources:
        **resources("share"),
    log:
        OUT / "logs/share/{part}.log",
    priority: 1
    shell:
        "{params.job} --digest {params.digest} --log={log:q}"


rule follow:
    """Give each of a group of candidates a verdict: signal, artefact or noise."""
    input:
        sfts=OUT / "bands/{band}/sfts.h5",
        spectrogram=OUT / "bands/{band}/spectrogram.h5",
        selection=OUT / "bands/{band}/selection.h5",
        shares=each("share", OUT / "work/shares/{part}.h5"),
    output:
        outcomes=OUT / "bands/{band}/follow/{part}.h5",
    params:
        job=job("follow"),
        digest=digest("follow"),
    resources:
        **resources("follow"),
    log:
        OUT / "logs/follow/{band}/{part}.log",
    priority: 1
    shell:
        "{params.job} --digest {params.digest} --log={log:q}"
