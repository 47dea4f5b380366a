"""React to a syllable: give feedback after each long one, twice in all."""

from itertools import islice

from arfctl import Client, Event

LONG_S = 0.1


def is_target(event: Event) -> bool:
    # A sound comes twice. To react while it lasts, take event.kind == "onset" instead.
    return event.stop is not None and (event.stop - event.start) / event.rate > LONG_S


with Client() as rig, rig.recording({"protocol": "feedback"}), rig.events("song") as events:
    for syllable in islice(filter(is_target, events), 2):
        # Play your feedback here.
        frame = rig.mark("feedback")
        print(f"Syllable at frame {syllable.start}, feedback at frame {frame}")
