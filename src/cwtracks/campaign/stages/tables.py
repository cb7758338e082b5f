"""Write the campaign's two tables."""

from cwtracks.atomic import atomic_path, write_text
from cwtracks.campaign.layout import Layout
from cwtracks.campaign.results import Results


def tables(results: Results, layout: Layout) -> None:
    # First, so that a job that dies here leaves no stamp of other settings on its tables.
    for old in layout.stamp("*").parent.glob(layout.stamp("*").name):
        old.unlink()
    for path, table in ((layout.candidates, results.candidates), (layout.sensitivity, results.sensitivity)):
        with atomic_path(path) as temporary:
            table.to_csv(temporary, index=False)
    if not results.unfinished:
        write_text(layout.stamp(results.campaign.digest), "")
