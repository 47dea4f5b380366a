"""Decide which of a channel's sounds belong to a bout of song, without looking at samples.

Four voiced sounds that begin within 1.5 s and last a quarter of a second together are song. A
voiced sound that fills a whole second is song too, as a canary's trill is. Any voiced sound within
a second of song is also song.

An unvoiced sound is kept only if it is next to song, since finches have noisy syllables. A brief
sound is kept only in a row of brief sounds. Alone, it is a fragment of its neighbour.

A sound is held back until nothing later can change the decision. The result therefore depends only
on the sounds, and not on when it is asked for.
"""

from collections import deque
from dataclasses import dataclass

LONGEST_S = 1.0  # a longer sound is added in pieces
WINDOW_S = 1.5
BESIDE_S = 0.3

_LEAST_SOUNDS = 4
_LEAST_TOTAL_S = 0.25
_PAUSE_S = 1.0
_ROW_S = 0.05

Syllable = tuple[int, int, bool]  # start, stop, cut


@dataclass(slots=True)
class HeardSound:
    start: int
    stop: int
    is_voiced: bool
    syllables: list[Syllable]
    is_piece: bool = False
    is_brief: bool = False
    is_in_row: bool = False
    is_song: bool = False


class BoutFinder:
    def __init__(self, rate: float) -> None:
        self._window, self._beside, self._least_total, self._pause = (
            seconds * rate for seconds in (WINDOW_S, BESIDE_S, _LEAST_TOTAL_S, _PAUSE_S)
        )
        self._row = _ROW_S * rate
        self._last: HeardSound | None = None
        self._held: deque[HeardSound] = deque()
        self._voiced: deque[HeardSound] = deque()

    @property
    def held_from(self) -> int | None:
        return self._held[0].start if self._held else None

    def add(self, sound: HeardSound) -> None:
        last, self._last = self._last, sound
        if last and last.is_brief and sound.is_brief and sound.start - last.stop <= self._row:
            last.is_in_row = sound.is_in_row = True
        self._held.append(sound)
        if not sound.is_voiced:
            return
        self._voiced.append(sound)
        recent = [each for each in self._voiced if each.start >= sound.start - self._window]
        total = sum(each.stop - each.start for each in recent)
        if sound.is_piece or (len(recent) >= _LEAST_SOUNDS and total >= self._least_total):
            for each in recent:
                each.is_song = True
        sound.is_song |= any(
            e.is_song and e.stop >= sound.start - self._pause for e in self._voiced
        )

    def release(self, known: int) -> list[Syllable]:
        """Return the syllables that are now known to be song, and forget the sounds decided.

        Every sound that begins before the frame `known` must have been added.
        """
        kept = []
        while self._held:
            sound = self._held[0]
            low, high = sound.start - self._beside, sound.stop + self._beside
            beside = [each for each in self._voiced if each.stop >= low and each.start <= high]
            if sound.is_brief and not sound.is_in_row:
                if known <= sound.stop + self._row:
                    break
            elif any(each.is_song for each in beside):
                kept += sound.syllables
            elif known <= max([high, *(each.start + self._window for each in beside)]):
                break
            self._held.popleft()
        oldest = (self._held[0].start if self._held else known) - self._window
        while self._voiced and self._voiced[0].stop < oldest:
            self._voiced.popleft()
        return kept
