# These run on the controller and write to its disk, wherever the bands' files are kept.


rule tables:
    """List the candidates and the depths of all bands."""
    input:
        bands=wiring.band_results,
    output:
        candidates=local(str(wiring.final.candidates)),
        sensitivity=local(str(wiring.final.sensitivity)),
        stamp=local(wiring.stamp),
    params:
        job=wiring.job("tables"),
        digest=wiring.campaign_digest,
    log:
        local(str(wiring.final.log("tables"))),
    resources:
        **wiring.resources("tables"),
    localrule: True
    shell:
        "{params.job} --beside={input.bands[0]:q} --log={log:q} -- {output.candidates:q}"


rule report:
    """Draw the report."""
    input:
        bands=wiring.band_results,
        stamp=local(wiring.stamp),
    output:
        local(str(wiring.final.report)),
    params:
        job=wiring.job("report"),
        digest=wiring.campaign_digest,
    log:
        local(str(wiring.final.log("report"))),
    resources:
        **wiring.resources("report"),
    localrule: True
    shell:
        "{params.job} --beside={input.bands[0]:q} --log={log:q} -- {output:q}"
