"""Test the real PortAudio path on JACK, the imitation USB card and ALSA's file plugin."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest

from tests.support import rigs
from tests.support.harness import entries, gaps
from tests.support.jack_card import WRAP, JackCard, counts
from tests.support.usb_card import UsbCard

pytestmark = pytest.mark.xdist_group("jack")  # they take turns on one server


@pytest.fixture
def jack(lab, need):
    need("jackd")
    cards = []

    def make(channels=2, **options):
        cards.append(JackCard(lab.env, channels, **options))
        return cards[-1]

    yield make
    lab.stop_daemons()
    for card in cards:
        card.__exit__()


@pytest.fixture(params=["jack", "usb"])
def any_card(request, need):
    """Return a function that makes a card. The test runs with a JACK card and with a USB card."""
    kind = request.getfixturevalue(request.param)
    return kind if request.param == "jack" else lambda channels=2: UsbCard(kind, channels)


def assert_frames_add_up(path, device="card"):
    pieces = [(gap["frame"], gap["lost_frames"]) for gap in gaps(path) if gap["device"] == device]
    pieces += [(e.frame, len(e.data["in_001"])) for e in entries(path) if "in_001" in e.data]
    firsts, lengths = np.array(sorted(pieces)).T
    assert np.array_equal(firsts, np.cumsum(lengths) - lengths)


def has_alsa_plugins(rig):
    """Return whether the capture process has loaded ALSA's plugins.

    They take a sixth of a small rig's memory, and are of no use on JACK.
    """
    rig.until(lambda status: status["devices"]["card"]["state"] == "running")
    return "libasound_module" in Path(f"/proc/{rig.pid('capture.card')}/maps").read_text()


def test_32_channels_arrive_bit_for_bit(lab, any_card):
    is_jack = isinstance(any_card(32).start(), JackCard)
    listed = json.loads(lab.arfd("devices", "--json").stdout)
    assert [item["channels"] for item in listed if item["name"] == "feeder"] == [32]
    options = ["feeder JACK"] if is_jack else ["feeder", "--channels", 32, "--format", "float32"]
    lab.arfd("record", "out.arf", "--device", *options, "--seconds", 3, "--meta", "animal=bu1")
    found = entries(lab.folder / "out.arf")
    lost = sum(gap["lost_frames"] for gap in gaps(lab.folder / "out.arf"))
    stored = [np.stack([entry.data[f"ch{n}"] for n in range(1, 33)], 1) for entry in found]
    assert sum(map(len, stored)) == 144000 - lost
    # A busy machine makes the JACK server pause. That is a gap in time, but its counter goes on.
    for samples in [np.concatenate(stored)] if is_jack else stored:
        steps = np.arange(len(samples))[:, None] + 4099 * np.arange(32)
        expected = (counts(samples[:1, 0])[0] + steps) % WRAP
        assert np.array_equal(samples, expected.astype("f4") / np.float32(WRAP))
    assert found[0].attrs["animal"] == "bu1"


def test_init_writes_a_configuration_that_runs(lab, any_card):
    is_jack = isinstance(any_card(4).start(), JackCard)  # a name of ALSA's own gets two channels
    lab.arfd("init")
    assert 'device = "feeder"' in (lab.folder / "rig.toml").read_text()
    assert "exists already" in lab.arfd("init", status=2).stderr
    lab.arfd("run", "rig.toml", "--seconds", 1)
    assert entries(*lab.folder.glob("data/*/*.arf"))[0].data["mic4" if is_jack else "mic2"].any()


def test_what_a_card_cannot_do_is_refused_with_the_remedy(lab, jack):
    jack().start("left mic", "right mic")

    def refusal(*arguments):
        return lab.arfd("record", "out.arf", *arguments, status=2).stderr

    assert 'Use one of: "left mic", "right mic"' in refusal("--device", "mic")
    assert '"left mic", "right mic"' in refusal("--device", "UMC1820")
    assert "44100 Hz. Use one of: 48000." in refusal("--device", "left", "--rate", 44100)
    assert 'is 9, but "left mic" has 2' in refusal("--device", "left", "--channels", 9)
    assert "ambiguous" in lab.rig(rigs.card("mic", 2)).run(status=2).stderr
    assert "No sound device matches" in lab.rig(rigs.card("x", 2)).run("--check", status=2).stderr
    assert not list(lab.folder.glob("*.arf*"))


@pytest.mark.long
def test_a_missing_portaudio_library_is_named(lab):
    lab.customise(
        "import ctypes.util\nreal = ctypes.util.find_library\n"
        "ctypes.util.find_library = lambda name: None if 'portaudio' in name else real(name)\n"
    )
    assert "apt install libportaudio2" in lab.arfd("devices", status=1).stderr
    assert "apt install libportaudio2" in lab.rig(rigs.card("x", 2)).run(status=1).stderr


@pytest.mark.parametrize("sample_format", ["int16", "int24", "int32"])
def test_integers_from_alsa_arrive_bit_for_bit(lab, need, sample_format):
    need("jackd")  # which brings ALSA's library with it
    bits = int(sample_format[3:])
    truth = np.random.default_rng(bits).integers(-(2 ** (bits - 1)), 2 ** (bits - 1), (200_000, 2))
    raw = truth.astype("<i8").view(np.uint8).reshape(-1, 8)[:, : bits // 8]
    (lab.folder / "in.raw").write_bytes(raw.tobytes())
    (lab.folder / ".asoundrc").write_text(
        'pcm.tape { type file; slave.pcm null; file "/dev/null"; format raw; '
        f'infile "{lab.folder}/in.raw" }}\n'
    )
    lab.env["HOME"] = str(lab.folder)
    lab.rig(rigs.card("tape", 2, sample_format)).run("--seconds", 2)
    (entry,) = entries(lab.folder / "out.arf")
    assert np.array_equal(np.stack([entry.data["in_001"], entry.data["in_002"]], 1), truth[:96000])


def test_a_stall_that_loses_frames_is_counted_as_the_counter_shows(lab, jack):
    # A long period, so that only the stalls below make anybody miss a cycle.
    jack(lossy=True, period=4096).start()
    rig = lab.rig(rigs.card("feeder", 2)).start()
    pid = rig.pid("capture.card")
    for stall_s in (0.4, 0.9):
        rig.record_for(1.5)
        lost = rig.status()["devices"]["card"]["lost_frames"]
        lab.stall(pid, stall_s)
        rig.until(lambda status, lost=lost: status["devices"]["card"]["lost_frames"] > lost)
    assert "lost frames" in rig.record_for(1)["problems"][0]
    rig.stop()
    path = lab.folder / "out.arf"
    assert_frames_add_up(path)
    found, checked = entries(path), 0
    for gap in gaps(path):
        before = [e for e in found if e.frame + len(e.data["in_001"]) == gap["frame"]]
        after = [e for e in found if e.frame == gap["frame"] + gap["lost_frames"]]
        if gap["lost_frames"] > 12000 and before and after:
            missing = counts(after[0].data["in_001"])[-1] - counts(before[0].data["in_001"])[0]
            missing += 1 - len(before[0].data["in_001"]) - len(after[0].data["in_001"])
            assert (gap["lost_frames"], gap["cause"]) == (missing % WRAP, "overflow")
            elapsed_s = (after[0].frame - before[0].frame) / 48000
            assert after[0].time - before[0].time == pytest.approx(elapsed_s, abs=0.09)
            checked += 1
    assert checked >= 2


def test_a_card_that_is_absent_then_dies_then_returns(lab, any_card):
    other = """
        [devices.other]
        kind = "simulated"
        signal = "counter"
        [channels.steady]
        device = "other"
        input = 1
    """
    card = any_card()
    config = rigs.card("feeder", 2, extra=other).replace('["in"]', '["in", "steady"]')
    rig = lab.rig(config).start()
    assert "No sound device matches" in rig.status()["problems"][0]

    def is_running(status):
        return status["devices"]["card"]["state"] == "running"

    card.start()
    rig.until(is_running)
    rig.record_for(1)
    card.stop()
    assert not rig.until(lambda status: not is_running(status))["healthy"]
    card.start("feeder 2")  # a name that the query would match, had it not met the real one
    rig.until_problem("is gone")
    card.plug("feeder")
    rig.until(is_running)
    rig.record_for(1)
    rig.stop()

    path = lab.folder / "out.arf"
    assert_frames_add_up(path)
    assert [gap["cause"] for gap in gaps(path)].count("device lost") == 2
    found = entries(path)
    steady = np.concatenate([entry.data["steady"] for entry in found if "steady" in entry.data])
    assert np.array_equal(steady, np.arange(len(steady)).astype(np.int16))
    for entry in found:
        assert entry.time - found[0].time == pytest.approx(entry.frame / 48000, abs=0.25)


def test_a_stop_during_an_outage_still_counts_it(lab, any_card):
    card = any_card().start()
    rig = lab.rig(rigs.card("feeder", 2)).start()
    rig.record_for(0.5)
    card.stop()
    rig.until(lambda status: status["devices"]["card"]["state"] != "running")
    rig.stop()
    assert gaps(lab.folder / "out.arf")[-1]["cause"] == "device lost"
    assert_frames_add_up(lab.folder / "out.arf")
    assert "Healthy again" not in rig.log.rpartition("WARNING")[2]


def test_a_source_that_vanishes_is_reported_as_silent_and_connected_again(lab, jack):
    card = jack().start("other")
    feeder = card.plug("feeder")
    rig = lab.rig(rigs.card("feeder", 2)).start()
    assert not has_alsa_plugins(rig)
    feeder.send_signal(signal.SIGTERM)
    rig.until_problem("Channels in_001, in_002 are digitally silent")
    card.plug("feeder")
    rig.until(lambda status: status["processes"]["capture.card"]["restarts"] and status["healthy"])
    assert not has_alsa_plugins(rig)
    rig.stop()
    assert "device lost" in [gap["cause"] for gap in gaps(lab.folder / "out.arf")]
    assert entries(lab.folder / "out.arf")[-1].data["in_002"].any()
