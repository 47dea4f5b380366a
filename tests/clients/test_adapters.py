"""Test the amplifiers' adapters, between a mock on a loopback port and a real daemon."""

import contextlib
import itertools
import os
import runpy
import socket
import subprocess
import sys
import threading
import time

import flatbuffers
import numpy as np
import pytest
import zmq

from tests.support import rigs
from tests.support.harness import ROOT, entries, gaps, log_of

EXAMPLES = ROOT / "clients/examples"
FRAMED = "framed = true"


@contextlib.contextmanager
def in_background(serve):
    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    yield
    thread.join(10)


def columns(entry):
    return np.stack([entry.data[name] for name in sorted(entry.data)], axis=1)


def refusal(words, **configured):
    """Return an adapter's error message when the device that arfd describes to it does not fit."""
    env = os.environ | {f"ARFD_{key.upper()}": value for key, value in configured.items()}
    done = subprocess.run(words, env=env, capture_output=True, timeout=30)
    assert done.returncode == 1 and not done.stdout and b"Traceback" not in done.stderr
    return done.stderr.decode()


@contextlib.contextmanager
def mock_rhx(waveforms, mode="Stop", notches=("None",), pause_s=0):
    """Run a mock server that answers as RHX 3.4.0 did.

    Yield the adapter's command line, and a list of the commands that the adapter has sent. The mock
    reports each of `notches` once, and then repeats the last. It pauses for `pause_s` after each
    piece of data.
    """
    control_port, data_port = (socket.create_server(("127.0.0.1", 0)) for _ in range(2))
    values = {
        "runmode": f"RunMode {mode}",
        "type": "Type ControllerRecordUSB3",
        "sampleratehertz": "SampleRateHertz 30000",
        "tcpwaveformdataoutputconnectionstatus": "TCPWaveformDataOutputConnectionStatus Connected",
    }
    begins = "set runmode run" if mode == "Stop" else "get tcpwaveformdataoutputconnectionstatus"
    heard, notches = [], itertools.chain(notches, itertools.repeat(notches[-1]))

    def send(data):
        with contextlib.suppress(OSError):
            for at in range(0, len(waveforms), 4099):
                data.sendall(waveforms[at : at + 4099])
                time.sleep(pause_s)

    def serve():
        with contextlib.ExitStack() as stack, contextlib.suppress(OSError):
            control = stack.enter_context(control_port.accept()[0])
            while batch := control.recv(4096).decode():
                for command in batch.removesuffix(";").split(";"):
                    heard.append(command)
                    if command == "get notchfilterfreqhertz":
                        control.sendall(f"Return: NotchFilterFreqHertz {next(notches)}".encode())
                    elif command.startswith("get "):
                        control.sendall(f"Return: {values[command[4:]]}".encode())
                    elif command.startswith("set h-"):
                        control.sendall(b"Unrecognized parameter")
                if begins in batch:
                    data = stack.enter_context(data_port.accept()[0])
                    threading.Thread(target=send, args=[data], daemon=True).start()

    with control_port, data_port, in_background(serve):
        ports = [str(each.getsockname()[1]) for each in (control_port, data_port)]
        options = ["--command-port", ports[0], "--waveform-port", ports[1]]
        yield [sys.executable, EXAMPLES / "intan_rhx.py", *options], heard


def rhx_blocks(numbers, values):
    frames = np.zeros(len(numbers), [("number", "<u4"), ("values", "<u2", values.shape[1:])])
    frames["number"], frames["values"] = numbers % 2**32, values
    return b"".join(b"\x08\x7a\xf0\x2e" + block.tobytes() for block in frames.reshape(-1, 128))


@pytest.mark.long
def test_rhx_bytes_are_stored_as_rhx_stored_them(lab, data):
    from neo.rawio import IntanRawIO

    names = ["digital-in-01", "A-003", "analog-in-1", "a-000..a-002"]
    with mock_rhx((data / "ephys/intan/demo.tcp").read_bytes()) as (words, heard):
        lab.rig(rigs.program([*words, *names], FRAMED, 30000, 6)).run("--seconds", 40960 / 30000)
    reader = IntanRawIO(str(data / "ephys/intan/demo.rhd"))
    reader.parse_header()
    amplifier, _, analog, digital = (
        reader.get_analogsignal_chunk(stream_index=index)[:40960].astype(int) for index in range(4)
    )
    signed = np.hstack([amplifier[:, 3:], analog, amplifier[:, :3]]) - 32768
    (entry,) = entries(lab.folder / "out.arf")
    assert np.array_equal(columns(entry), np.hstack([digital * 16384, signed]))
    assert digital.any() and not gaps(lab.folder / "out.arf")
    dialogue = (data / "ephys/intan/commands.txt").read_text()
    others = {each for each in heard if f"{each};" not in dialogue}
    enabling = {f"set a-00{n}.enabled true" for n in range(4)}
    assert others == {"set runmode run", "get notchfilterfreqhertz", *enabling}


@pytest.mark.long
def test_rhxs_notch_filter_is_a_problem_for_as_long_as_it_is_on(lab):
    data = rhx_blocks(np.arange(128 * 14_000), np.arange(128 * 14_000)[:, None] % 1000)
    with mock_rhx(data, notches=["60", "60", "None"], pause_s=0.0226) as (words, _):
        rig = lab.rig(rigs.program([*words, "a-000"], FRAMED, 30000, 1)).start()
        rig.until_problem("RHX's 60 Hz notch filter is on")
        status = rig.until(lambda status: "notch" not in str(status["problems"]))
        rig.stop()
    assert status["processes"]["capture.amp"]["restarts"] == 0
    began, ended = (line for line in log_of(lab.folder / "out.arf") if "notch filter" in line)
    assert began.startswith('Device "amp": RHX') and "this is over" in ended


@pytest.mark.long
def test_a_run_of_rhx_is_joined_and_followed_over_a_loss_and_the_wrap_of_its_count(lab):
    numbers = 2**32 - 300 + np.r_[0:600, 650:1330]
    values = np.random.default_rng(0).integers(0, 2**16, (1280, 2))
    with mock_rhx(rhx_blocks(numbers, values), "Record") as (words, heard):
        config = rigs.program([*words, "b-001", "a-010"], FRAMED, 30000)
        lab.rig(config).run("--seconds", 1330 / 30000)
    stored = np.vstack([columns(entry) for entry in entries(lab.folder / "out.arf")])
    (gap,) = gaps(lab.folder / "out.arf")
    assert np.array_equal(stored, values[:, ::-1] - 32768)
    assert (gap["frame"], gap["lost_frames"], gap["exact"]) == (600, 50, True)
    assert not any("set runmode" in each or ".enabled" in each for each in heard)


@pytest.mark.parametrize(
    ("name", "configured", "message"),
    [
        ("a-000", {"rate": "20000"}, "RHX samples at 30000 Hz"),
        ("h-000", {}, "Unrecognized parameter"),
        ("a-000", {}, "other channels than were asked for"),
    ],
)
def test_the_rhx_adapter_writes_nothing_that_would_be_mislabelled(name, configured, message):
    with mock_rhx(rhx_blocks(np.arange(256), np.ones((256, 3)))) as (words, _):
        assert message in refusal([*words, name], **configured)


def falcon_message(first, samples, codes):
    """Build a Falcon message with the FlatBuffers library, in the slots of the plugin's schema."""
    builder = flatbuffers.Builder()
    vectors = [builder.CreateNumpyVector(each) for each in (samples.T.ravel(), codes)]
    vectors.append(builder.CreateString("example_data"))
    builder.StartObject(9)
    for slot, vector in enumerate(vectors):
        builder.PrependUOffsetTRelativeSlot(slot, vector, 0)
    builder.PrependUint32Slot(3, samples.shape[1], 0)
    builder.PrependUint32Slot(4, len(samples), 0)
    builder.PrependUint64Slot(5, first, 0)
    builder.PrependFloat64Slot(6, 12.5, 0)
    builder.PrependUint64Slot(7, first + 1, 0)
    builder.PrependUint32Slot(8, 30000, 0)
    builder.Finish(builder.EndObject())
    return bytes(builder.Output())


@contextlib.contextmanager
def mock_falcon(messages):
    with zmq.Context() as context, context.socket(zmq.XPUB) as publisher:
        publisher.linger, publisher.rcvtimeo = 0, 60_000
        port = publisher.bind_to_random_port("tcp://127.0.0.1")

        def serve():
            publisher.recv()  # the subscription
            for message in messages:
                publisher.send(message)

        with in_background(serve):
            yield [sys.executable, EXAMPLES / "open_ephys_falcon.py", "--port", str(port)]


STEPS = np.random.default_rng(0).integers(-32768, 32768, (3000, 3))
MICROVOLTS = STEPS.astype("<f4") * np.float32(0.195)
CODES = (np.arange(3000) // 70).astype("<u2")


def falcon_messages(*firsts):
    return [falcon_message(n, MICROVOLTS[n : n + 600], CODES[n : n + 600]) for n in firsts]


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "sample_format", "samples", "high"),
    [([], "float32", MICROVOLTS, 1), (["--step", "0.195"], "int16", STEPS, 16384)],
)
def test_falcon_messages_are_stored_exactly_and_a_lost_one_counted(
    lab, options, sample_format, samples, high
):
    with mock_falcon(falcon_messages(0, 600, 1800, 2400)) as words:
        device = f'{FRAMED}\nformat = "{sample_format}"'
        config = rigs.program([*words, *options, "--ttl", 3, 1], device, 30000, 5)
        lab.rig(config).run("--seconds", 0.1)
    expected = np.column_stack([samples, (CODES & 4 > 0) * high, (CODES & 1) * high])
    first, second = entries(lab.folder / "out.arf")
    (gap,) = gaps(lab.folder / "out.arf")
    assert np.array_equal(columns(first), expected[:1200])
    assert np.array_equal(columns(second), expected[1800:])
    assert (gap["frame"], gap["lost_frames"], gap["exact"]) == (1200, 600, True)


@pytest.mark.parametrize(
    ("sent", "options", "configured", "message"),
    [
        (falcon_messages(0), [], {"channels": "4"}, "`channels` to 3"),
        (falcon_messages(0), [], {"rate": "40000"}, "samples at 30000 Hz"),
        (falcon_messages(0), ["--step", "0.3"], {}, "not 16-bit multiples of 0.3"),
        ([b"DATA\0"], [], {}, "no message of Falcon Output"),
    ],
    ids=["channels", "rate", "step", "another plugin"],
)
def test_the_falcon_adapter_writes_nothing_that_would_be_mislabelled(
    sent, options, configured, message
):
    with mock_falcon(sent) as words:
        assert message in refusal([*words, *options], **configured)


def as_falcon_sends(true, block):
    """Yield each block's event codes as Falcon sends them.

    The sample before an event keeps the code from the previous block.
    """
    sent, state = np.zeros(block, "<u2"), 0
    for codes in true.reshape(-1, block):
        is_event = np.diff(codes, prepend=state) != 0
        skipped = np.append(is_event[1:], False) & ~is_event
        sent, state = np.where(skipped, sent, codes), codes[-1]
        yield sent


def random_lines(rng, lengths, frames=64_000):
    """Return the codes of lines that are high and low in turn, for random times near `lengths`."""
    codes = np.zeros(frames, "<u2")
    for bit, length in enumerate(lengths):
        edges = np.cumsum(rng.integers(length // 2, 2 * length, frames // length * 2))
        codes |= (np.searchsorted(edges, np.arange(frames)) % 2 << bit).astype("<u2")
    return codes


def repaired(blocks):
    lines = runpy.run_path(str(EXAMPLES / "open_ephys_falcon.py"))["LineStates"]()
    return np.concatenate([lines.repaired(first, codes) for first, codes in blocks])


def edges_of(codes, bit):
    return np.flatnonzero(np.diff(codes >> bit & 1))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("lengths", [(300,), (6000, 150), (2000, 500, 40)])
def test_the_falcon_adapter_repairs_the_sample_before_each_event(lengths, seed):
    true = random_lines(np.random.default_rng(seed), lengths)
    sent = list(as_falcon_sends(true, 640))
    assert (np.concatenate(sent) != true).sum() > 20
    found = repaired(zip(itertools.count(0, 640), sent))
    assert (found != true).sum() <= 0.03 * len(np.flatnonzero(np.diff(true)))
    for bit in range(len(lengths)):
        assert edges_of(found, bit) == pytest.approx(edges_of(true, bit), abs=1)


def test_after_a_lost_falcon_message_no_pulse_is_made_up():
    true = random_lines(np.random.default_rng(0), (900, 150))
    found = repaired(list(zip(itertools.count(0, 640), as_falcon_sends(true, 640)))[1::2])
    for one, other in zip(found.reshape(-1, 640), true.reshape(-1, 640)[1::2], strict=True):
        assert edges_of(one[2:], 0) == pytest.approx(edges_of(other[2:], 0), abs=1)


def test_codes_from_a_falcon_plugin_without_the_fault_stay_as_they_are():
    true = random_lines(np.random.default_rng(0), (200, 70))
    assert np.array_equal(repaired(zip(itertools.count(0, 640), true.reshape(-1, 640))), true)
