"""A private PipeWire and WirePlumber, whose only sources swing between plus and minus a level."""

import json
import socket
import subprocess

import numpy as np

from tests.support.harness import wait_for

_NO_HARDWARE = {
    "main.lua.d/89-off.lua": "for _, monitor in ipairs{alsa_monitor, v4l2_monitor, "
    "libcamera_monitor} do monitor.enable = function() end end\n"
    'default_access.properties["enable-flatpak-portal"] = false',
    "bluetooth.lua.d/90-enable-all.lua": "",
    # The same from WirePlumber 0.5 on.
    "wireplumber.conf.d/off.conf": "wireplumber.profiles = { main = { hardware.audio = disabled, "
    "hardware.bluetooth = disabled, hardware.video-capture = disabled } }",
}


class PipeWireServer:
    def __init__(self, lab):
        lab.env["HOME"] = str(lab.folder)
        self._lab, self._processes, self._sources = lab, [], {}
        for name, text in _NO_HARDWARE.items():
            path = lab.folder / "config/wireplumber" / name
            path.parent.mkdir(parents=True)
            path.write_text(text)

    def _spawn(self, *command, **options):
        with (self._lab.folder / "pipewire.log").open("a") as log:
            options = {"env": self._lab.env, "stdout": log, "stderr": log} | options
            self._processes.append(subprocess.Popen(command, **options))
        return self._processes[-1]

    def run(self, *command):
        done = subprocess.run(command, env=self._lab.env, capture_output=True, timeout=60)
        return done.stdout.decode()

    def start(self):
        self._spawn("pipewire")
        wait_for(lambda: self.run("pw-cli", "info", "0"), what="PipeWire")
        self._spawn("wireplumber")
        self._spawn("pipewire-pulse")
        wait_for(lambda: "Found" in self.run("pw-metadata"), what="WirePlumber")
        wait_for(self._pulse_listens, what="pipewire-pulse")
        return self

    def _pulse_listens(self):
        with socket.socket(socket.AF_UNIX) as client:
            return client.connect_ex(f"{self._lab.runtime}/pulse/native") == 0

    def nodes(self):
        objects = json.JSONDecoder().raw_decode(self.run("pw-dump"))[0]
        nodes = [item for item in objects if item.get("type", "").endswith(":Node")]
        return [node["info"]["props"] for node in nodes if node.get("info")]

    def node(self, name):
        return next((node for node in self.nodes() if node["node.name"] == name), None)

    def plug(self, name, *levels, positions=""):
        """Add a source with one channel for each level.

        With more than two channels, they are not named after speakers, as on an audio interface.
        """
        unnamed = ",".join(f"AUX{n}" for n in range(len(levels)))
        positions = positions or {1: "MONO", 2: "FL,FR"}.get(len(levels), unnamed)
        path = self._lab.folder / f"{name}.raw"
        path.write_bytes(np.outer(np.resize([1, -1], 48000), levels).astype("<i2").tobytes())
        feed = self._spawn("sh", "-c", 'while cat "$0"; do :; done', path, stdout=subprocess.PIPE)
        properties = f'{{ node.name="{name}" media.class=Audio/Source }}'
        layout = f"--channels={len(levels)}", f"--channel-map={positions}"
        with feed.stdout:
            self._sources[name] = self._spawn(
                "pw-play", "--target=0", *layout, "-P", properties, "-", stdin=feed.stdout
            )
        wait_for(lambda: f"{name}:" in self.run("pw-link", "-o"), what=name)

    def unplug(self, name):
        self._sources.pop(name).kill()
        wait_for(lambda: not self.node(name))

    def set_default(self, name):
        value = json.dumps({"name": name})
        self.run("pw-metadata", "0", "default.configured.audio.source", value, "Spa:String:JSON")
        wait_for(lambda: name in self.run("pw-metadata", "0", "default.audio.source"))

    def move_recordings(self, name):
        """Move all recording streams to the source `name`, as a desktop's sound settings do."""
        target = self.node(name)
        streams = [n for n in self.nodes() if n.get("media.class") == "Stream/Input/Audio"]
        assert streams
        for stream in streams:
            subject, serial = str(stream["object.id"]), str(target["object.serial"])
            self.run("pw-metadata", subject, "target.object", serial, "Spa:Id")

    def stop(self):
        for process in reversed(self._processes):
            process.kill()
            process.wait()
        self._processes = []
