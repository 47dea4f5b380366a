"""Trains on about 330 labels of each bird, and tries feedback rules on its other files.

ARFD_TEST_DATA=FOLDER python -m benchmarks.feedback [--split N] [BIRD]...
"""

from benchmarks.syllables import options, show
from tests.support.accuracy import feedback
from tests.support.accuracy.syllables import prepare, split
from tests.support.harness import scratch_lab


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
        for name, window, band in feedback.STACKS[bird]:
            show(name, feedback.score_pitch(heard, name, window, band))
        for name, after in feedback.BRANCHES.get(bird, ()):
            show(f"{after} {name}", feedback.score_context(heard, name, after))


if __name__ == "__main__":
    main()
