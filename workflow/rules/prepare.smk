# Without a shared file system only the controller has the user's data, so both rules then run there.


rule strain:
    """Turn one detector's strain over one stretch of time into SFTs. `part` ends in their digest."""
    output:
        wiring.layout.strain_sfts("{hertz}", "{part}"),
    params:
        job=wiring.job("strain"),
    log:
        wiring.log("strain", "hertz", "part"),
    resources:
        **wiring.resources("strain"),
    localrule: wiring.in_storage
    shell:
        "{params.job} --band {wildcards.hertz} --part {wildcards.part:q} --log={log:q} -- {output:q}"


rule prepare:
    """Read a band's part of the SFTs, and normalise it."""
    input:
        strain_sfts=wiring.strain_sfts,
    output:
        sfts=wiring.file("sfts"),
        spectrogram=wiring.file("spectrogram"),
    params:
        job=wiring.job("prepare"),
        digest=wiring.digest("prepare"),
    log:
        wiring.log("prepare", "band"),
    resources:
        **wiring.resources("prepare"),
    localrule: wiring.in_storage
    shell:
        "{params.job} --band {wildcards.band} --digest {params.digest} --log={log:q} -- {output.sfts:q}"
