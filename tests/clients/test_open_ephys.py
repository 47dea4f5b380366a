"""Test scripts that were written for Open Ephys's Network Events plugin."""

import zmq
from open_ephys.control import NetworkControl

from tests.support.harness import entries, free_port


def test_network_control_drives_the_daemon_unchanged_and_so_does_every_command(
    lab, counter, capsys
):
    port = free_port()
    daemon = counter(f"""mode = "manual"
        [recorders.other]
        channels = ["mic10"]
        file = "other.arf"
        [control]
        open_ephys = "tcp://127.0.0.1:{port}"
        open_ephys_recorders = ["box"]
    """).start()

    gui = NetworkControl(port=port)
    gui.start  # noqa: B018  (its commands are properties)
    assert gui.is_acquiring and not gui.is_recording
    gui.record  # noqa: B018
    assert gui.is_recording
    gui.send_ttl(line=5, state=1)
    daemon.record_for(0.1)
    gui.stop_recording  # noqa: B018
    assert not gui.is_recording
    gui.stop  # noqa: B018
    gui.context.destroy(0)
    assert capsys.readouterr().out.replace("Response: ", "").splitlines() == [
        "StartedAcquisition",
        "StartedRecording",
        "TTLHandled: Line=5 State=1",
        "StoppedRecording",
        "StoppedAcquisition",
    ]

    with daemon.socket(zmq.REQ, f"tcp://127.0.0.1:{port}") as socket:
        for request, reply in [
            ("isacquiring", "1"),
            ("ISRECORDING", "0"),
            ("GetRecordingPath", str(lab.folder)),
            ("startrecord RecDir=/not/here PrependText=two words", "StartedRecording"),
            ("StartRecord PrependText=again", "NotHandled"),
            ("IsRecording", "1"),
            ("ttl line=2 state=0", "TTLHandled: Line=2 State=0"),
            ("start song A.wav", "NotHandled"),
            ("trial 3 über", "NotHandled"),
            ("STOP song A.wav", "NotHandled"),
            ("stop what never began", "NotHandled"),
            ("StopAcquisition", "StoppedAcquisition"),
            ("IsRecording", "0"),
        ]:
            socket.send_string(request)
            assert socket.recv_string() == reply, request
    daemon.record_for(0.1)
    daemon.stop()

    first, second = entries(lab.folder / "rig.arf")
    assert first.data["marks"]["name"].tolist() == [b"TTL Line=5 State=1"]
    assert (second.attrs["RecDir"], second.attrs["PrependText"]) == ("/not/here", "two words")
    assert [name.decode() for name in second.data["marks"]["name"]] == [
        "ttl line=2 state=0",
        "start song A.wav",
        "trial 3 über",
        "STOP song A.wav",
        "stop what never began",
    ]
    assert second.data["stimuli"][["name", "cut"]].tolist() == [(b"song A.wav", 0)]
    [untouched] = entries(lab.folder / "other.arf")
    assert "marks" not in untouched.data
