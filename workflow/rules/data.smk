"""From the user's data to each band's SFTs and spectrogram."""


rule strain:
    """Turn one detector's strain over one stretch of time into SFTs."""
    output:
        strain_sfts=OUT / "sfts/{hertz}/{part}.sft",
    params:
        job=job("strain"),
        digest=digest("strain"),
    resources:
        **resources("strain"),
    log:
        OUT / "logs/strain/{hertz}/{part}.log",
    localrule: IN_BUCKET
    shell:
        "{params.job} --digest {params.digest} --log={log:q}"


rule prepare:
    """Read a band's part of the SFTs, clean it if asked to, and normalise it."""
    input:
        strain_sfts=each("strain", OUT / "sfts/{hertz}/{part}.sft"),
    output:
        sfts=OUT / "bands/{band}/sfts.h5",
        spectrogram=OUT / "bands/{band}/spectrogram.h5",
    params:
        job=job("prepare"),
        digest=digest("prepare"),
    resources:
        **resources("prepare"),
    log:
        OUT / "logs/prepare/{band}.log",
    localrule: IN_BUCKET
    shell:
        "{params.job} --digest {params.digest} --log={log:q}"
