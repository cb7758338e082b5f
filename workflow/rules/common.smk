"""What all rules share. Each rule belongs to the stage of its name in src/cwtracks/stages/."""

from cwtracks.runner.versions import exit_unless_tested

# This comes first, because the next import can fail with another version of Snakemake.
exit_unless_tested()

from cwtracks.runner.wiring import Wiring

wiring = Wiring.of(config, workflow)

# The folder of the jobs' files. It is the config's `output`, or lies in the bucket if there is one.
OUT = wiring.root
# The folder of the tables and the report. It is always the config's `output`, on the machine that starts the run.
RESULTS = wiring.campaign.layout.root
# Without a shared file system, only that machine has the user's data.
IN_BUCKET = wiring.in_storage
# The names of the bands, such as "110.500".
BANDS = list(wiring.campaign.bands)

# each(stage, path) gives the path for every job of that stage: in this job's band, or else in all bands.
each = wiring.each
# job(stage) is the command `python -m cwtracks.jobs`, which is given the rule's inputs and outputs by their names.
job = wiring.command
# digest(stage) hashes the settings that decide the result, so that Snakemake redoes a job when one changes.
digest = wiring.digest
# resources(stage) is the planned memory and time, under the names that the executor reads.
resources = wiring.resources
# Only a search with `search.coherence` needs the phases of the SFTs.
needs_sfts = wiring.needs_sfts


# The image is used only with `--software-deployment-method apptainer`. envs/Containerfile makes it.
container: wiring.image


wildcard_constraints:
    band=r"\d+\.\d+",
    hertz=r"\d+-\d+",
    part=r"[^/]+",
