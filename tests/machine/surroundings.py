"""Trials of a rig's surroundings: logind, a card's mixer, rate and cable, a disk, and the clock."""

import json
import time
from contextlib import contextmanager
from types import SimpleNamespace

import soundfile

from tests.machine.computer import SYSTEM, say
from tests.machine.guest import wait_for
from tests.machine.numbered import read_run
from tests.support.harness import entries, gaps, log_of
from tests.support.usb_card import Settings, UsbCards

CONFIG = "/srv/arfd/booth.toml"
ALERTS = 'control.on_problem = ["sh", "-c", "cat >> alerts"]'


@contextmanager
def edited(machine, *lines):
    """Restart the rig with more lines in its configuration, and afterwards without them."""
    guest = machine.guest
    guest.shell(
        f"cp {CONFIG} /opt/kept.toml; cat >> {CONFIG} <<'END'\n" + "\n".join(lines) + "\nEND"
    )
    guest.shell(f"systemctl restart {SYSTEM.unit}")
    yield
    machine.guest.shell(f"cp /opt/kept.toml {CONFIG} && systemctl restart {SYSTEM.unit}")
    machine.recording(SYSTEM)


def until_problem(machine, text, is_there=True):
    wait_for(f"{text!r} to be {is_there}", lambda: (text in machine.problems(SYSTEM)) == is_there)


def awake(machine, _):
    guest, rules = machine.guest, "/etc/polkit-1/rules.d/arfd.rules"
    login = "org.freedesktop.login1"
    ask = f"busctl call {login} /org/freedesktop/login1 {login}.Manager CanSuspend"
    # As a desktop's user may, who then meets only the lock.
    is_plain = f'["{login}.suspend", "{login}.suspend-multiple-sessions"].indexOf(a.id) >= 0'
    allow = f'polkit.addRule(function (a) {{ if ({is_plain}) return "yes"; }});'
    guest.shell(f"echo '{allow}' > /etc/polkit-1/rules.d/desktop.rules")

    def can_suspend():
        return guest.shell(f"setpriv --reuid=lab --regid=lab --init-groups {ask}") == 's "yes"'

    wait_for("the lock", lambda: "The rig booth" in guest.shell("systemd-inhibit --list"))
    assert not can_suspend()
    guest.shell(f"systemctl stop {SYSTEM.unit}")
    wait_for("suspending to be allowed", can_suspend, 30)
    say("awake: another user may suspend the computer only while the rig is stopped")
    guest.shell(f"mv {rules} /opt && systemctl restart polkit && systemctl start {SYSTEM.unit}")
    machine.recording(SYSTEM)
    wait_for("the warning", lambda: "from suspending" in str(machine.ask(SYSTEM, "history")), 60)
    guest.shell(f"mv /opt/arfd.rules {rules}")
    wait_for("the lock", lambda: "The rig booth" in guest.shell("systemd-inhibit --list"), 120)
    say("awake: without the rule it recorded and warned, and took the lock once the rule was back")


def mixer(machine, _):
    guest, amixer = machine.guest, "amixer -q -D hw:Dummy cset"
    guest.shell("modprobe snd-dummy && udevadm settle")
    assert guest.call("add_switch", "Dummy", "Auto Gain Control") == 0
    guest.shell(f"{amixer} name='Mic Volume' 100,0 && {amixer} name='Auto Gain Control' on")
    with edited(
        machine,
        'devices.dummy = { device = "card=Dummy", rate = 8000, latency = 0.5 }',
        'channels.other = { device = "dummy", input = 1 }',
        'recorders.other = { channels = ["other"], file = "mixer/other.arf" }',
    ):
        until_problem(machine, "automatic gain control is on")
        advice = machine.problems(SYSTEM).partition("Switch it off: ")[2].partition(" off")[0]
        guest.shell(f"{amixer} name='Mic Volume' 50,0 && {advice} off")
        until_problem(machine, "automatic gain control", False)
        assert machine.ask(SYSTEM, "split", recorder="other")["ok"]
        time.sleep(3)
    path = machine.copy_out("/srv/arfd/mixer/other.arf")
    first, *_, last = (json.loads(each.attrs["arfd_mixers"])["dummy"] for each in entries(path))
    assert first["Mic Volume"] == "100 (+0.00 dB), 0 (-30.00 dB)", first
    assert last["Mic Volume"] == "50 (-15.00 dB), 0 (-30.00 dB)", last
    changes = " ".join(line for line in log_of(path) if "its mixer was changed" in line)
    assert '"Mic Volume" from 100' in changes and '"Auto Gain Control" from on to off' in changes
    say(f"mixer: {len(last)} of snd-dummy's settings are stored, and {changes}")


def rate(machine, _):
    """Check that a card that runs at the wrong sampling rate is reported.

    The loopback driver's clock is shifted, as an external clock shifts a card's.
    """
    shift = "amixer -q -D hw:booth cset iface=PCM,name='PCM Rate Shift 100000',device={} {}"
    lost = machine.recording(SYSTEM)["devices"]["card"]["lost_frames"]
    machine.guest.shell(" && ".join(shift.format(side, 108844) for side in (0, 1)))
    until_problem(machine, "but was opened at a rate of 48000 Hz")
    time.sleep(20)
    status = machine.recording(SYSTEM)
    assert "runs at 44100 Hz" in str(status["problems"]), status["problems"]
    say(f"rate: {status['problems']}; {status['devices']['card']['lost_frames'] - lost} lost")
    machine.guest.shell(" && ".join(shift.format(side, 100000) for side in (0, 1)))
    until_problem(machine, "but was opened", False)
    say("rate: the problem ended with the shift")


def plug_in_imitations(machine, folder, *names):
    """Give the guest the imitation USB cards of the other tests."""
    (built := machine.folder / "usb").mkdir()
    cards = UsbCards(SimpleNamespace(runtime=built, env={}))
    for name in names:
        cards.add(name, rates=[8000], epoch=0)
    soundfile.write(built / "silence.wav", [0.0] * 800, 8000)  # an output needs a sound
    machine.guest.shell(f"mkdir {folder}")
    for path in built.iterdir():
        machine.copy_in(f"{folder}/{path.name}", path.read_bytes())
    machine.guest.shell(
        f"sed 's|{built}|{folder}|' {folder}/asoundrc > /etc/asound.conf; chown -R arfd {folder}"
    )


def unplug(machine, _):
    """Check that unplugging an output or a card costs the other inputs no frames.

    This uses the system service, because only it has real-time priority, at which a spinning thread
    can starve other threads.
    """
    guest, folder = machine.guest, "/srv/arfd/usb"

    def set_unplugged(name, is_unplugged):
        at = f"seek={Settings.is_unplugged.offset} bs=1 conv=notrunc"
        guest.shell(f"printf '\\{is_unplugged:d}' | dd of={folder}/{name}.settings {at}")

    def lost(status, device):
        restarts = status["processes"][f"capture.{device}"]["restarts"]
        return status["devices"][device]["lost_frames"], restarts

    def until_healthy():
        return wait_for("health", lambda: (found := machine.recording(SYSTEM))["healthy"] and found)

    plug_in_imitations(machine, folder, "mic", "speaker")
    both = "pcm.both { type asym; capture.pcm mic; playback.pcm speaker }"
    guest.shell(f"echo '{both}' >> /etc/asound.conf")
    with edited(
        machine,
        'devices.usb = { device = "both", rate = 8000, format = "float32", latency = 0.5 }',
        'channels.other = { device = "usb", input = 1 }',
        'outputs.speaker = { device = "usb", output = 1, folder = "usb" }',
        'recorders.other = { channels = ["other"], file = "usb/other.arf" }',
    ):
        before = until_healthy()
        pid = before["processes"]["capture.usb"]["pid"]
        wait_for("priority", lambda: guest.shell(f"ps -Lo cls= -p {pid}").count("FF") == 2, 30)
        set_unplugged("speaker", True)
        until_problem(machine, "records, but cannot play")
        time.sleep(10)
        set_unplugged("speaker", False)
        after = until_healthy()
        assert lost(after, "usb") == lost(before, "usb"), (before, after)
        say("unplug: at real-time priority, an unplugged output cost its input nothing")
        for name in ("mic", "speaker"):
            set_unplugged(name, True)
        wait_for("the loss", lambda: machine.ask(SYSTEM)["devices"]["usb"]["state"] != "running")
        time.sleep(10)
        for name in ("speaker", "mic"):
            set_unplugged(name, False)
        after = until_healthy()
        assert lost(after, "card") == lost(before, "card"), (before, after)
        say("unplug: an unplugged card cost the other card nothing, and came back")
    guest.shell("rm /etc/asound.conf")


def disk(machine, _):
    def state():
        status = machine.recording(SYSTEM)
        assert status["run"] == uuid, "the rig was restarted"
        return status["recorders"]["other"]["state"]

    def check_told(what):
        wait_for("the failure", lambda: state() == "failed")
        alerts = "cat /srv/arfd/alerts 2> /dev/null; true"
        wait_for("an alert", lambda: 'Recorder "other"' in machine.guest.shell(alerts))
        say(f"disk: {what}, the other recorder went on. {machine.problems(SYSTEM)}")

    def mount():
        machine.guest.shell("udevadm settle; umount -l /data; mount /data")
        wait_for("recording on it", lambda: state() == "recording")
        time.sleep(5)
        machine.guest.shell("rm -f /srv/arfd/alerts")

    def pull_out():
        guest, driver = machine.guest, "/sys/bus/virtio/drivers/virtio_blk"
        device = guest.shell("basename $(readlink /sys/block/$(basename $(blkid -L data))/device)")
        time.sleep(3)
        guest.shell(f"echo {device} > {driver}/unbind")
        check_told("with the disk unplugged")
        time.sleep(12)
        guest.shell(f"echo {device} > {driver}/bind")
        mount()

    machine.guest.shell("mkfs.ext4 -q -L data /dev/vdb && udevadm settle && bash -e /opt/disk.sh")
    other = 'recorders.other = { channels = ["mic"], file = "/data/arfd/other.arf" }'
    with edited(machine, ALERTS, other):
        machine.guest.shell("e2label /dev/vdb away")
        machine.reboot()
        guest, uuid = machine.guest, machine.recording(SYSTEM)["run"]
        check_told("with the disk missing at boot")
        assert not guest.shell("ls -A /data"), "it wrote under the mount point"
        guest.shell("e2label /dev/vdb data && udevadm trigger /dev/vdb")
        mount()
        pull_out()
        runs = [uuid]
        guest.shell(f"systemctl restart {SYSTEM.unit}")  # now with the disk there at its start
        runs.append(uuid := machine.recording(SYSTEM)["run"])
        pull_out()
    paths = [machine.copy_out(path) for path in machine.guest.call("files", "/data/arfd")]
    machine.check(paths)
    count = sum(len(read_run(paths, each).entries) for each in runs)
    lost = sorted({gap["cause"] for gap in gaps(*paths)})
    say(f"disk: after each `mount` it went on. {count} entries are exact; gaps: {lost}")
    machine.guest.shell("sed -i /LABEL=data/d /etc/fstab")


def clock(machine, _):
    """Check that a rig records while the clock is wrong, and corrects the timestamps later.

    The guest's clock starts in 2001, as it does with a flat battery.
    """
    hour = (time.gmtime().tm_hour + 6) % 24
    hours = f'hours = "{hour}:00-{hour}:01"'
    with edited(
        machine,
        'recorders.dated = { channels = ["mic"], file = "dated/{date}.arf" }',
        f'recorders.never = {{ channels = ["mic"], file = "never.arf", {hours} }}',
    ):
        machine.reboot(rtc="2001-01-01")
        guest, status = machine.guest, machine.recording(SYSTEM)
        until_problem(machine, "clock may be wrong")
        said, wrong = machine.problems(SYSTEM), guest.shell("date -I")
        wait_for(
            "recording outside `hours`", lambda: machine.ask(SYSTEM)["recorders"]["never"]["entry"]
        )
        time.sleep(5)
        guest.shell(f"date -s @{time.time()}")
        until_problem(machine, "clock may be wrong", False)
        wait_for(
            "`hours` to hold",
            lambda: machine.ask(SYSTEM)["recorders"]["never"]["state"] == "off_hours",
        )
        time.sleep(5)
    paths = [machine.copy_out(path) for path in machine.guest.call("files", "/srv/arfd/dated")]
    found = sorted(
        (e for e in entries(*paths) if e.attrs["arfd_run"] == status["run"]), key=lambda e: e.frame
    )
    first, last = found[0], found[-1]
    off_s = last.time - first.time - (last.frame - first.frame) / 48000
    assert first.attrs["arfd_clock"].startswith("corrected") and "arfd_clock" not in last.attrs
    assert abs(off_s) < 0.1 and abs(last.time - time.time()) < 600, off_s
    say(f"clock: it booted on {wrong} and recorded at once. {said}")
    say(f"clock: its first entry was {first.attrs['arfd_clock']}, to within {abs(off_s):.3f} s")
