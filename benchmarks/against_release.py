"""Each engine and the follow-up beside an earlier commit, on one core and the O3a-sized set. Takes about 20 minutes.

`python benchmarks/against_release.py [COMMIT [ROW ...]]` needs the repository's history. Each tree has a process of its
own, and the two take turns, so that a change in the machine's speed affects both.
"""

import json
import os
import subprocess
import sys
import time

TURNS = 5
SMALL_TILES = {"templates_per_box": 1e5, "min_boxes": 1}
SEARCHES = {
    "direct": {"engine": "direct", **SMALL_TILES, "templates_per_box": 3e4},
    "sliding": {"engine": "sliding", **SMALL_TILES},
    "folded": {"engine": "folded"},
    "sliding, coherence 1,280 s": {"engine": "sliding", "coherence": 1280, **SMALL_TILES},
    "folded, coherence 1,280 s": {"engine": "folded", "coherence": 1280},
}
FOLLOWED, DIRECTED, CANDIDATES = "follow-up of noise", "follow-up of noise, Cas A", 100
CAS_A = {"name": "isolated", "alpha": 6.12377, "delta": 1.02646, "f1": [-1.75e-8, 0], "f2": [0, 9.3e-18]}


def serve(name):
    """In either tree: do the work named for each line of input, and print its seconds and the z of its rows."""
    from common import PAPER_MODEL, SMALL_MODEL, Study, make_config, o3a_segments, templates_of

    try:
        from cwtracks.planning.follow_up import follower_of
    except ImportError:
        from cwtracks.planning.following import follower_of  # Version 0.2.0 has it there.

    search, band = SEARCHES.get(name, SEARCHES["folded"]), 110.5
    model = PAPER_MODEL if search["engine"] == "folded" else SMALL_MODEL
    if name == DIRECTED:
        model, band, search = CAS_A, 166, {"coherence": 7000}
    study = Study(make_config("against", {"segments": o3a_segments()}, model, band, search=search, follow_up=True))
    engine, first = study.engine, study.engine.tile_size * (study.engine.boxes.count // study.engine.tile_size // 2)

    def work():
        return engine.search(study.statistic, range(first, first + engine.tile_size))["z"].tolist()

    if name in (FOLLOWED, DIRECTED):
        searched = range(engine.boxes.count) if name == DIRECTED else range(first, first + 3 * engine.tile_size)
        boxes = engine.search(study.statistic, searched).nlargest(CANDIDATES, "z")
        follower, candidates = (
            follower_of(study.band, study.statistic, study.sfts),
            templates_of(study.campaign.model, boxes),
        )

        def work():
            return [follower.follow(p, k, False).z for k, p in enumerate(candidates)]

    for _ in sys.stdin:
        started, z = time.process_time(), work()
        print(json.dumps([time.process_time() - started, z]), flush=True)


def ask(process):
    print(file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def main(commit=None, *names):
    import numpy as np
    from common import RELEASE, ROOT, checked_out, header, row

    commit = commit or RELEASE
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    header("work", f"seconds at {commit}", "seconds now", "time now / then", "rows whose z agrees to 1e-4")
    with checked_out(commit) as old:
        for name in names or (*SEARCHES, FOLLOWED, DIRECTED):
            command = [sys.executable, "-P", __file__, "--serve", name]
            paths = (os.environ | {"PYTHONPATH": f"{tree / 'src'}:{tree / 'benchmarks'}"} for tree in (old, ROOT))
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            pair = [subprocess.Popen(command, env=env, **pipes) for env in paths]
            # The first turn compiles the kernels.
            (_, then), (_, now) = map(ask, pair)
            seconds = np.array([[ask(process)[0] for process in pair] for _ in range(TURNS)]).min(axis=0)
            same = np.isclose(now, then, rtol=1e-4, equal_nan=True)
            row(name, *(f"{x:.2f}" for x in (*seconds, seconds[1] / seconds[0])), f"{same.sum()} of {len(same)}")
            for process in pair:
                process.communicate()


if __name__ == "__main__":
    serve(sys.argv[2]) if sys.argv[1:2] == ["--serve"] else main(*sys.argv[1:])
