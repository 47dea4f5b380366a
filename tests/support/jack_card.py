"""A virtual sound card: a private JACK server, and a client that plays a counter into it."""

import contextlib
import fcntl
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

PERIOD = 1024
WRAP = 1 << 23  # k / 2**23 is exact in float32
STRIDE = 4099
PULSE_FRAMES = 7001
_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def counts(samples, column=0):
    """Decode the counter's values from one channel's samples."""
    return (np.round(samples.astype(np.float64) * WRAP).astype(np.int64) - STRIDE * column) % WRAP


class JackCard:
    """A virtual sound card on a private JACK server.

    With `lossy`, the server continues without a late client, so that a stall really loses frames.
    """

    def __init__(self, env, channels, rate=48000, lossy=False, period=PERIOD, name="arfd-test"):
        # JACK's registry holds 8 servers and remembers dead ones by name, so a name is reused,
        # and its users take turns.
        self._lock = (Path("/dev/shm") / f"{name}-{os.getuid()}.lock").open("w")
        fcntl.flock(self._lock, fcntl.LOCK_EX)
        self._name = name
        env.update(
            JACK_DEFAULT_SERVER=self._name, JACK_NO_START_SERVER="1", JACK_NO_AUDIO_RESERVATION="1"
        )
        self._env, self._channels = env, channels
        flags = ["-R"] if lossy else ["--no-realtime", "--sync"]
        self._command = ["jackd", "-n", self._name, *flags, "-p", "2048", "-t", "2000"]
        self._command += ["-d", "dummy", "-r", str(rate), "-p", str(period)]
        self._processes = []

    def start(self, *names, signal="counter"):
        self._processes.append(subprocess.Popen(self._command, env=self._env, **_QUIET))
        wait = ["jack_wait", "-s", self._name, "-w", "-t", "30"]
        subprocess.run(wait, env=self._env, check=True, **_QUIET)
        for name in names or ["feeder"]:
            self.plug(name, signal)
        return self

    def plug(self, name, signal="counter"):
        command = [sys.executable, __file__, name, str(self._channels), signal]
        feeder = subprocess.Popen(command, env=self._env, stdin=-1, stdout=-1)
        self._processes.append(feeder)
        assert feeder.stdout.readline() == b"ready\n"
        return feeder

    def stop(self):
        for process in reversed(self._processes):
            process.terminate()
            try:
                process.communicate(timeout=10)
            except subprocess.TimeoutExpired:
                process.kill()
                process.communicate()
        self._processes = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        self._lock.close()


class _Loop:
    """Two outputs of the card, wired back to its inputs with a delay that nothing reports.

    The inputs are then: a counter, those two copies, a microphone that hears a bird and the first
    output, and pulses. The bird sings 60 ms of 2 kHz and of 3 kHz in turn, twice a second.
    """

    def __init__(self, client, delay):
        self._client, rate = client, client.samplerate
        self._ports = [client.inports.register(f"in_{n}") for n in range(2)]
        self._line = np.zeros((2, delay), np.float32)
        seconds = np.arange(2 * rate) % rate / rate
        tones = np.sin(2 * np.pi * np.where(seconds < 0.5, 2000, 3000) * seconds)
        room = np.tile(np.random.default_rng(0).normal(0, 1e-4, rate), 2)
        self._bird = (0.1 * tones * (seconds % 0.5 < 0.06) + room).astype(np.float32)
        self._pulses = (np.arange(2 * PULSE_FRAMES) % PULSE_FRAMES < 100).astype(np.float32)

    def process(self, frames, ports):
        line = np.hstack([self._line, [port.get_array() for port in self._ports]])
        self._line, now = line[:, frames:], self._client.last_frame_time
        microphone = self._bird[now % self._client.samplerate :][:frames] + line[0, :frames]
        pulses = self._pulses[now % PULSE_FRAMES :][:frames]
        for port, samples in zip(ports[1:], (*line[:, :frames], microphone, pulses), strict=False):
            port.get_array()[:] = samples


class _Box:
    """A recorded bird in a box with a speaker. The bird's file is played in a loop.

    The inputs are the file's channels, and then a copy of the card's first output. The first
    channel is the microphone, which also picks up that output.
    """

    def __init__(self, client, path):
        import soundfile

        self._client, self._speaker = client, client.inports.register("in_0")
        self._bird = soundfile.read(path, dtype="float32", always_2d=True)[0].T

    def process(self, frames, ports):
        now, speaker = self._client.last_frame_time, self._speaker.get_array()
        microphone, *others = self._bird.take(range(now, now + frames), axis=1, mode="wrap")
        for port, samples in zip(ports, (microphone + speaker, *others, speaker), strict=False):
            port.get_array()[:] = samples


def _feed(name, channels, kind):
    import signal

    import jack

    client = jack.Client(name, no_start_server=True)
    ports = [client.outports.register(f"out_{n:03d}") for n in range(channels)]
    ramp = np.arange(WRAP + STRIDE * channels + 8192, dtype=np.int32) & (WRAP - 1)
    ramp = ramp.astype(np.float32) / np.float32(WRAP)
    if kind == "noise":  # a quiet room
        ramp = np.random.default_rng(0).standard_normal(len(ramp), np.float32) / np.float32(500)

    loop = _Loop(client, int(kind.partition(":")[2])) if kind.startswith("loop") else None

    box = _Box(client, kind.partition(":")[2]) if kind.startswith("box") else None

    @client.set_process_callback
    def process(frames):
        if box:
            return box.process(frames, ports)
        # By the server's count, so that a cycle which this client misses shows as missing too.
        start = client.last_frame_time % WRAP
        for number, port in enumerate(ports):
            if not (loop and 1 <= number <= 4):  # in an xrun, a reader could see them half done
                port.get_buffer()[:] = ramp[start : start + frames].data.cast("B")
            start += STRIDE
        if loop:
            loop.process(frames, ports)

    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with client, contextlib.suppress(KeyboardInterrupt):
        print("ready", flush=True)
        sys.stdin.read()


if __name__ == "__main__":
    _feed(sys.argv[1], int(sys.argv[2]), sys.argv[3])
