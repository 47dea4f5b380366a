"""Fill a sound card's output blocks from its callback."""

import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from arfd.config.rig import DeviceConfig
from arfd.live.memory.generations import Generations
from arfd.live.memory.playback import Emission
from arfd.live.memory.run import Run
from arfd.live.player import Floats, Player, outputs_of

_FOLLOW_S = 0.04


class OutBlock(NamedTuple):
    samples: Floats  # zeros, to be filled
    follows_hole: bool
    delay_frames: int  # as reported: from a frame's place here to its place in the ring


Reports = list[tuple[Player, list[Emission]]]  # with frames from the start of one block


class CardOutputs:
    def __init__(self, players: Sequence[Player]) -> None:
        self._players = players

    def fill(self, block: OutBlock, now_ns: int) -> Reports:
        """Fill a block, and return what to `report` once its first frame is known."""
        reports = []
        for player in tuple(self._players):  # another thread may change them
            told = [Emission("hole", 0)] if block.follows_hole else []
            if not player.has_begun:
                player.has_begun = True
                told = [Emission("opened", 0, player.passed_over, block.delay_frames)]
            for cue in player.new_cues():
                if not cue.rule or now_ns <= cue.due_ns:
                    told += player.sequencer.add(cue)
            if told := told + player.sequencer.fill(len(block.samples), block.samples):
                reports.append((player, told))
        return reports

    def drop_all(self) -> Reports:
        """Drop every sound that is playing or waiting. Call this while no stream can play them."""
        dropping = (player for player in tuple(self._players) if player.pass_over_all())
        return [(p, [Emission("hole", 0), Emission("opened", 0, p.passed_over)]) for p in dropping]


def report(reports: Reports, first_frame: int, slip: int = 0, stretch: float = 0.0) -> None:
    for player, told in reports:
        player.report(told, first_frame, slip, stretch)


def keep_players(run: Run, device: DeviceConfig) -> list[Player]:
    """Return a list of the players for a card's outputs, which a thread updates after reloads."""
    players: list[Player] = []
    if not (device.has_own_clock and device.outputs):
        return players
    generations, known = Generations(run, opens_all=False), dict[str, Player]()

    def update() -> None:
        wanted = generations.by_key(outputs_of)
        for key, (its_run, output) in wanted.items():
            if its_run.rig.devices[output.device].key == device.key:
                if key not in known:
                    known[key] = Player(its_run, output)
                known[key].follow(its_run)
        for key in known.keys() - wanted.keys():
            del known[key]
        players[:] = known.values()

    def follow() -> None:
        while True:
            time.sleep(_FOLLOW_S)
            if generations.update():
                with suppress(FileNotFoundError):  # retired meanwhile, which the next turn sees
                    update()

    update()
    if generations.newest.rig.outputs:  # do this now: later it would hold up a running callback
        generations.newest.sound_samples(prefault=True)
    threading.Thread(target=follow, daemon=True).start()
    return players
