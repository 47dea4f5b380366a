"""Train on about 330 labels of each bird, and try feedback rules on the bird's other files.

ARFD_TEST_DATA=FOLDER python -m benchmarks.feedback [--split N] [BIRD]...
"""

from pathlib import Path

import numpy as np
import soundfile

from benchmarks.syllables import options, show
from tests.support.accuracy import feedback
from tests.support.accuracy.syllables import Song, prepare, split
from tests.support.edited_rig import toml
from tests.support.harness import scratch_lab
from tests.support.jack_card import JackCard
from tests.support.playback_rig import played, renditions

PERIOD = 256
DELAY_BIRD, DELAY_S = "Bird0", 120


def delays(lab, model: Path, songs: list[Song], rule: dict) -> dict[str, float]:
    """Measure the delay from a rule's decision to its sound's first sample, through JACK.

    The period that the loop itself adds is subtracted.
    """
    bird = feedback.joined(songs)
    soundfile.write(path := lab.folder / "bird.wav", bird.samples, bird.rate)
    tables = feedback.rig_tables(model)
    tables["devices.card"] = {"device": "box", "format": "float32", "rate": bird.rate}
    tables["channels.copy"] = {"device": "card", "input": 2}
    tables["outputs.speaker"]["loopback"] = "copy"
    tables["feedback.answer"] = {"detector": "names", "sound": "click", **rule}
    (out := lab.folder / "out.arf").unlink()
    with JackCard(lab.env, 2, bird.rate, lossy=True, period=PERIOD, name="arfd-bench") as card:
        card.start("box", signal=f"box:{path}")
        lab.rig(toml(tables), "live").run("--seconds", DELAY_S)
    trials = [row for row in renditions(out) if row["outcome"] in ("played", "missed")]
    decided = np.array([row["entry"].frame + row["stop"] for row in trials])
    heard = [row["entry"].frame + row["start"] for row in played(out) if row["exact"]]
    waits_ms = [1000 * (at - decided[decided < at].max() - PERIOD) / bird.rate for at in heard]
    median, high = np.percentile(waits_ms, [50, 95])
    return {"trials": len(trials), "exact": len(heard), "median ms": median, "95% ms": high}


def main() -> None:
    data, birds, seed = options(__doc__)
    for bird in birds:
        taught, others = split(data, bird, seed)
        with scratch_lab() as lab:
            model = lab.folder / "bird.model"
            for command in [*prepare(taught, "bird.arf"), ["train", "bird.arf", "-o", model]]:
                lab.arfd(*command)
            heard = feedback.hear(lab, model, others, feedback.rules_for(bird))
            print(bird)
            if bird == DELAY_BIRD:
                rule = feedback.rules_for(bird)["pitch_6"]
                show("early", delays(lab, model, others, {"name": rule["name"]}))
                show("window", delays(lab, model, others, rule))
        for name, window, band in feedback.STACKS[bird]:
            show(name, feedback.score_pitch(heard, name, window, band))
        for name, after in feedback.BRANCHES.get(bird, ()):
            show(f"{after} {name}", feedback.score_context(heard, name, after))


if __name__ == "__main__":
    main()
