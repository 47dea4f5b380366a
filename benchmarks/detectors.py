"""Score the detectors on annotated recordings, and measure their cost.

ARFD_TEST_DATA=FOLDER python -m benchmarks.detectors [song] [birds] [spikes] [cost]
"""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

from tests.support.accuracy.sound import CONDITIONS, other_birds, score_song, songs
from tests.support.accuracy.spikes import SPIKE_SETTINGS, score_spikes
from tests.support.detecting import Array, make


def _cpu_s(work: Callable[[], object]) -> float:
    """Return the lowest CPU time of five runs of `work`, to leave out the first's warm-up."""
    times = []
    for _ in range(5):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def cost(
    kind: str, samples: Array, rate: float, block_frames: int, **values: object
) -> tuple[float, float]:
    """Return the CPU seconds of the detector, and of sosfilt alone with a `butter(4)` band-pass.

    sosfilt is given its best case: one call, on float32 with each channel contiguous.
    """
    detector = make(kind, samples, rate, **values)
    frame = 0

    def detect() -> None:
        nonlocal frame
        for at in range(0, len(samples), block_frames):
            detector.feed(samples[at : at + block_frames], frame + at)
        frame += len(samples)

    sections = signal.butter(4, [300, 3000], "band", fs=rate, output="sos").astype(np.float32)
    by_channel = np.ascontiguousarray(samples.T, np.float32)
    return _cpu_s(detect), _cpu_s(lambda: signal.sosfilt(sections, by_channel))


def _print_song(data: Path) -> None:
    print("Song: onset / offset F1")
    for condition in CONDITIONS:
        scores = score_song(data, condition).items()
        print(f"  {condition:26}", *(f" {bird} {a:.3f} / {b:.3f}" for bird, (a, b) in scores))


def _print_birds(data: Path) -> None:
    print("Each bird, as recorded: onset / offset F1")
    groups = [score_song(data, "as recorded", birds) for birds in (songs, other_birds)]
    for title, scores in zip(("chosen on", "others"), groups, strict=True):
        del scores["all"]
        for bird, (onsets, offsets) in scores.items():
            print(f"  {bird:10} {onsets:.3f} / {offsets:.3f}")
        print(f"  mean, {title}:", np.mean(list(scores.values()), axis=0).round(3))
    print("  mean, all:", np.mean([*groups[0].values(), *groups[1].values()], axis=0).round(3))


def _print_spikes(data: Path) -> None:
    print("Spikes: F1")
    for group, values in SPIKE_SETTINGS.items():
        print(f"  {group:10} {score_spikes(data, group):.3f}  {values}")


def _print_cost(data: Path) -> None:
    simulated = soundfile.read(data / "spikes" / "sim_si_seed1.wav", dtype="int16")[0]
    probe = np.column_stack([simulated[3000 * c :][:30_000] for c in range(384)])
    song = songs(data)[0]
    boxes = np.column_stack([np.roll(song.samples, 9000 * c) for c in range(8)])
    print("Cost: CPU time, and its ratio to sosfilt's")
    for kind, samples, rate in [
        ("spikes", probe, 30_000.0),
        ("sound", boxes, song.rate),
        ("song", boxes, song.rate),
        ("edges", boxes, song.rate),
    ]:
        ours, baseline = cost(kind, samples, rate, 1024)
        print(
            f"  {kind:7}{samples.shape[1]:4} channels  {1e9 * ours / samples.size:5.2f} ns a sample"
            f"  {ours * rate / len(samples):.4f} of a core  ratio {ours / baseline:.2f}"
        )
    # In turns, since a shared computer's speed changes from one second to the next.
    turns = [cost("spikes", probe, 30_000.0, 1024, reference=r)[0] for r in [None, "median"] * 15]
    ratio = np.median(np.divide(turns[1::2], turns[::2]))
    print(f'  spikes with reference = "median": {ratio:.2f} times the cost without')


def main() -> None:
    parts = {
        "song": _print_song,
        "birds": _print_birds,
        "spikes": _print_spikes,
        "cost": _print_cost,
    }
    chosen = sys.argv[1:] or list(parts)
    folder = os.environ.get("ARFD_TEST_DATA")
    if not folder or not set(chosen) <= set(parts):
        sys.exit(__doc__)
    for name in chosen:
        parts[name](Path(folder))


if __name__ == "__main__":
    main()
