"""The amplifiers' adapters, between a mock on a loopback port and a real daemon."""

import contextlib
import os
import socket
import subprocess
import sys
import threading

import flatbuffers
import numpy as np
import pytest
import zmq

from tests.support import rigs
from tests.support.harness import ROOT, entries, gaps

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
    """What an adapter says, when arfd tells it of a device that does not fit."""
    env = os.environ | {f"ARFD_{key.upper()}": value for key, value in configured.items()}
    done = subprocess.run(words, env=env, capture_output=True, timeout=30)
    assert done.returncode == 1 and not done.stdout and b"Traceback" not in done.stderr
    return done.stderr.decode()


@contextlib.contextmanager
def mock_rhx(waveforms, mode="Stop"):
    """Answers as RHX 3.4.0 did. Gives the adapter's command, and the commands that it sent."""
    control_port, data_port = (socket.create_server(("127.0.0.1", 0)) for _ in range(2))
    values = {
        "runmode": f"RunMode {mode}",
        "type": "Type ControllerRecordUSB3",
        "sampleratehertz": "SampleRateHertz 30000",
        "tcpwaveformdataoutputconnectionstatus": "TCPWaveformDataOutputConnectionStatus Connected",
    }
    begins = "set runmode run" if mode == "Stop" else "get tcpwaveformdataoutputconnectionstatus"
    heard = []

    def serve():
        with contextlib.ExitStack() as stack, contextlib.suppress(OSError):
            control = stack.enter_context(control_port.accept()[0])
            while batch := control.recv(4096).decode():
                for command in batch.removesuffix(";").split(";"):
                    heard.append(command)
                    if command.startswith("get "):
                        control.sendall(f"Return: {values[command[4:]]}".encode())
                    elif command.startswith("set h-"):
                        control.sendall(b"Unrecognized parameter")
                if begins in batch:
                    data = stack.enter_context(data_port.accept()[0])
                    for at in range(0, len(waveforms), 4099):
                        data.sendall(waveforms[at : at + 4099])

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
    assert others == {"set runmode run", *(f"set a-00{n}.enabled true" for n in range(4))}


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
    """By the FlatBuffers library, in the slots of the plugin's schema."""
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
