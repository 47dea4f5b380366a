"""Label each bird by its groups, score a model trained on those labels, and group a long day.

ARFD_TEST_DATA=FOLDER python -m benchmarks.groups [--split N] [BIRD]...
"""

import time
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.export import arfd
from benchmarks.syllables import options, show
from tests.support.accuracy.groups import name_by_groups
from tests.support.accuracy.syllables import Song, score, split
from tests.support.harness import entries, scratch_lab

DAY_SYLLABLES = 20_000


def long_day(lab, songs: list[Song]) -> None:
    """Measure `arfd group` on a long day of song, and report whether two runs agree.

    The day repeats the songs, each time with a different gain and different noise.
    """
    rng, day, paths, total = np.random.default_rng(0), lab.folder / "day.arf", list[Path](), 0
    while total < DAY_SYLLABLES:
        samples, rate = soundfile.read((song := songs[len(paths) % len(songs)]).path)
        varied = samples * rng.uniform(0.5, 1) + rng.normal(0, 2e-4, len(samples))
        paths.append(lab.folder / f"{len(paths)}.wav")
        soundfile.write(paths[-1], varied.clip(-1, 1), rate)
        total += len(song.names)
    arfd("import", *paths, "-o", day, "--time", "mtime")
    arfd("detect", day, "--kind", "sound")
    export_s, _ = arfd("export", day, "-o", lab.folder / "day.arff")
    found = []
    for _ in range(2):
        began = time.monotonic()
        cpu_s, memory_mb = arfd("group", day)
        figures = {"s": time.monotonic() - began, "times the export's CPU": cpu_s / export_s}
        stored = (rows for e in entries(day) for key, rows in e.data.items() if "groups" in key)
        found.append([row for rows in stored for row in rows.tolist()])
        print(f"{len(found[-1]):,} sounds in {len(paths)} entries")
        show("group", figures | {"MB": memory_mb})
    print("The two runs gave", "the same" if found[0] == found[1] else "different", "groups")


def main() -> None:
    data, birds, seed = options(__doc__)
    for bird in birds:
        taught, others = split(data, bird, seed)
        with scratch_lab() as lab:
            figures = name_by_groups(lab.arfd, taught, lab.folder / "bird.arf")
            lab.arfd("train", "bird.arf", "-o", model := lab.folder / "bird.model")
            show(bird, figures | {"error %": score(model, others)["error %"]})
    with scratch_lab() as lab:
        long_day(lab, taught + others)


if __name__ == "__main__":
    main()
