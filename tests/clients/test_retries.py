"""Test that a request takes effect once, whatever happens to its copies and their replies."""

import json
import os
import signal
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
import zmq

from arfctl import Client, NoAnswer
from tests.support.harness import entries, log_of, wait_for

pytestmark = pytest.mark.long


class Relay:
    """A relay between clients and a daemon, which drops the replies that `loses` picks."""

    def __init__(self, daemon):
        self.endpoint = f"ipc://{daemon.lab.runtime}/relay"
        self.loses = lambda reply: False
        self.copies, self.lost = Counter(), []
        self._daemon, self._is_open = daemon, True
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def _run(self):
        with (
            zmq.Context() as context,
            context.socket(zmq.ROUTER) as front,
            self._daemon.socket(zmq.DEALER, self._daemon.endpoint) as back,
        ):
            front.linger = 0
            front.bind(self.endpoint)
            while self._is_open:
                ready = zmq.select([front, back], [], [], 0.05)[0]
                if front in ready:
                    frames = front.recv_multipart()
                    self.copies[json.loads(frames[-1]).get("name")] += 1
                    back.send_multipart(frames)
                if back in ready:
                    frames = back.recv_multipart()
                    if self.loses(reply := json.loads(frames[-1])):
                        self.lost.append(reply)
                    else:
                        front.send_multipart(frames)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._is_open = False
        self._thread.join()


def stored_marks(lab):
    found = [entry for entry in entries(lab.folder / "rig.arf") if "marks" in entry.data]
    return [(n.decode(), e.frame + start) for e in found for start, n in e.data["marks"].tolist()]


def test_1000_marks_from_several_clients_with_retries_are_each_stored_once_and_in_order(
    lab, counter
):
    daemon = counter().start()
    turns = iter(range(10**9))
    with Relay(daemon) as relay, Client(endpoint=relay.endpoint, timeout=60) as shared:
        relay.loses = lambda _: next(turns) % 20 == 0

        def send(sender):
            with Client(endpoint=relay.endpoint, timeout=60) as own:
                rig = own if sender % 2 else shared
                return [(name := f"{sender}.{n}", rig.mark(name)) for n in range(50)]

        with ThreadPoolExecutor(20) as pool:
            sent = list(pool.map(send, range(20)))
    daemon.record_for(0.1)
    daemon.stop()
    assert relay.copies.total() >= 1050
    stored = stored_marks(lab)
    assert len(stored) == 1000
    assert [frame for _, frame in stored] == sorted(frame for _, frame in stored)
    for sender, acknowledged in enumerate(sent):
        assert [mark for mark in stored if mark[0].startswith(f"{sender}.")] == acknowledged


def test_requests_take_effect_once_across_a_crash_and_a_restart(lab, counter, caplog):
    daemon = counter().start()
    with (
        Relay(daemon) as relay,
        Client(endpoint=relay.endpoint, timeout=120) as unlucky,
        Client(timeout=120) as rig,
        Client(endpoint=daemon.endpoint, timeout=0.2) as hasty,
        ThreadPoolExecutor() as pool,
    ):
        with rig.stimulus("interrupted"):
            relay.loses = lambda _: True
            obeyed = pool.submit(unlucky.mark, "obeyed, but the reply was lost")
            wait_for(lambda: len(relay.lost) > 1)
            daemon.record_for(0.1)
            daemon.kill_all()
            relay.loses = lambda _: False
            waiting = pool.submit(rig.mark, "sent to nobody")
            with pytest.raises(NoAnswer, match="No daemon answers"):
                hasty.mark("given up")
            daemon.start()
        expected = [
            ("obeyed, but the reply was lost", obeyed.result()),
            ("sent to nobody", waiting.result()),
        ]
        daemon.record_for(0.3)
        daemon.stop()
    assert obeyed.result() == relay.lost[0]["frame"]
    assert stored_marks(lab) == expected
    assert not any("given up" in line for line in log_of(lab.folder / "rig.arf"))
    assert entries(lab.folder / "rig.arf")[0].data["stimuli"]["cut"].tolist() == [1]
    assert "'obeyed, but the reply was lost' may be up to" in caplog.text
    assert "'interrupted' had already ended" in caplog.text


def test_a_client_reports_a_lost_rig_and_never_moves_on_to_another(counter):
    first, second = counter(name="first").start(), counter(name="second")
    with Client(timeout=1.5) as rig, rig.messages("gap") as gaps:
        first.process.send_signal(signal.SIGSTOP)
        os.waitpid(first.process.pid, os.WUNTRACED)
        assert gaps.get(0) is None
        with pytest.raises(NoAnswer, match="may or may not"):
            rig.mark("doubtful")
        first.kill_all()
        second.start()
        with pytest.raises(NoAnswer, match=r"first\.sock"):
            rig.stop()
        with pytest.raises(NoAnswer, match="Nothing is being published"):
            next(gaps)
    with Client(timeout=60) as rig:  # the socket file of the first is still there
        status = rig.status()
    assert status.rig == "second" and status.recorders["box"].state in ("recording", "waiting")
