"""How much song, and how much noise, a triggered recorder keeps with the default settings.

ARFD_TEST_DATA=... python benchmarks/triggered.py
"""

import csv
import os
from pathlib import Path

from bench import entries, scratch_lab


def kept_shares(lab, folder, settings=""):
    """The share of the annotated syllables kept whole, and of the noise files' time kept."""
    with (folder / "manifest.csv").open() as file:
        manifest = list(csv.DictReader(file))
    config = ""
    for n, row in enumerate(manifest):
        config += f"""
            devices.d{n} = {{ kind = "file", path = "{folder / row["file"]}", speed = 0 }}
            channels.c{n} = {{ device = "d{n}", input = 1 }}
            recorders.r{n} = {{ channels = ["c{n}"], file = "{n}.arf", mode = "triggered", \
                trigger = "song"{settings} }}
            """
        if n % 8 == 7 or n == len(manifest) - 1:  # eight boxes at a time
            watched = [f"c{k}" for k in range(n - n % 8, n + 1)]
            lab.rig(f'{config}detectors.song = {{ kind = "sound", channels = {watched} }}').run()
            config = ""
    syllables = kept = noise_s = kept_noise_s = 0
    for n, row in enumerate(manifest):
        rate = float(row["fs"])
        found = entries(lab.folder / f"{n}.arf")
        spans = [(e.frame / rate, (e.frame + len(e.data[f"c{n}"])) / rate) for e in found]
        if row["kind"] == "noise":
            noise_s += float(row["seconds"])
            kept_noise_s += sum(stop - start for start, stop in spans)
        with (folder / row["file"]).with_suffix(".csv").open() as file:
            for label in csv.DictReader(file):
                onset, offset = float(label["onset_s"]), float(label["offset_s"])
                syllables += 1
                kept += any(start <= onset and offset <= stop for start, stop in spans)
    return kept / syllables, kept_noise_s / noise_s


if __name__ == "__main__":
    for name, settings in (("defaults", ""), ("min_events = 3", ", min_events = 3")):
        with scratch_lab() as lab:
            song, noise = kept_shares(lab, Path(os.environ["ARFD_TEST_DATA"]) / "song", settings)
        print(f"{name}: {song:.2%} of the syllables, {noise:.0%} of the noise files")
