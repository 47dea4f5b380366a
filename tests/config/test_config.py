import random
import re
from itertools import pairwise

import pytest
from msgspec.structs import replace

from arfd.errors import UsageError
from arfd.live.capture.kinds import load_rig
from tests.support import rigs
from tests.support.harness import ROOT
from tests.support.synthetic import silent_model

GOOD = rigs.pulses(recorder='metadata = { animal = "möwe" }  # größer')
DOCS = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
DOCS = [doc for doc in DOCS if doc.name != "song.md"]  # its steps add up: see test_manual.py


def loaded(tmp_path, data):
    (tmp_path / "rig.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return replace(load_rig(tmp_path / "rig.toml"), text="")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_from_a_windows_editor_means_the_same(tmp_path, encoding):
    assert loaded(tmp_path, GOOD.replace("\n", "\r\n").encode(encoding)) == loaded(tmp_path, GOOD)


def test_a_legacy_code_page_matters_only_outside_comments(tmp_path):
    plain = GOOD.replace("möwe", "gull")
    assert loaded(tmp_path, plain.encode("cp1252")) == loaded(tmp_path, plain)
    with pytest.raises(UsageError, match="Save the file as UTF-8"):
        loaded(tmp_path, GOOD.encode("cp1252"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rate =", "rte =", 'devices.card.rte is not a known key. Did you mean "rate"?'),
        ("[recorders.", "[recorder.", 'recorder is not a known key. Did you mean "recorders"?'),
        ("[recorders.box]", "[recorders]", "needs a named table"),
        ("rate = 8000", 'rate = "fast"', 'devices.card.rate is "fast", but must be a number.'),
        ("rate = 8000", "rate = nan", "devices.card.rate is nan"),
        ("rate = 8000", "channels = 1000000", "must be a whole number <= 4096"),
        ("rate = 8000", 'start = "noon"', "must be a time such as"),
        ('"pulses"', '"pulse"', "must be one of: counter, noise, pulses, song, spikes"),
        ("rate = 8000", f"seed = {10**30}", "devices.card.seed is 1000"),
        ("rate = 8000", 'rate = "fast\\n"', 'devices.card.rate is "fast\\n", but'),
        pytest.param("8000", "9" * 5000, "thousands of digits", id="long number"),
        pytest.param("8000", "0x" + "f" * 5000, "thousands of digits", id="long hexadecimal"),
        ("input = 1", "input = 0", "must count from 1"),
        ("input = 1", 'input = "4-2"', "must count from 1"),
        ("input = 1", "", "channels.line.input is missing"),
        ("input = 1", 'input = 1\ndatatype = "acustic"', 'Did you mean "acoustic"?'),
        ("input = 1", 'input = 1\nunits = "uV"', "needs a scale"),
        ('device = "card"', 'device = "crad"', 'no device "crad". Did you mean "card"?'),
        (
            'kind = "edges"',
            'knd = "edges"',
            'detectors.ttl.knd is not a known key. Did you mean "k',
        ),
        ('kind = "edges"', 'kind = "edges"\nlevle = 3', "detectors.ttl.levle is not a setting"),
        ("[channels.line]", "[channels.marks]", 'the name "marks" is taken'),
        *(
            ("[detectors.ttl]", f"[detectors.{name}]", f'the name "{name}" is taken')
            for name in ("labels", "marks", "played", "stimuli")
        ),
        ("[channels.line]", '[channels."a/b"]', "cannot be a name"),
        ("out.arf", "{bird}.arf", "needs a value for {bird}"),
        ("out.arf", "{date.arf", "unmatched brace"),
        ("out.arf", "C:\\Users\\lab", "Write paths with /"),
        ('"out.arf"', "\u201cout.arf\u201d", "straight quotes"),
        ('"möwe"', "bu38", "{ animal = bu38 }  # größer'. Text needs quotes"),
        ("rate = 8000", "rate = 8000\nrate = 1", "in 'rate = 1'. That is set twice"),
        ("rate = 8000", "rate\xa0= 8000", "no-break space"),
        ('kind = "simulated"', 'device = "x"', 'signal is for kind = "simulated", not "sound"'),
        ("out.arf", "{date}.WAV", "End it in .arf"),
        ("animal =", "uuid =", '"uuid" is reserved'),
        ("metadata", 'trigger = "ttl"\nmetadata', 'Set mode = "triggered"'),
        ("metadata", 'mode = "triggered"\nmetadata', "trigger is missing"),
        ("metadata", 'hours = "6am-8pm"\nmetadata', '"06:00-20:00"'),
        ("# gr", '\n[recorders.b]\nchannels = ["line"]\nfile = "x/../out.arf"#', "both write"),
        ("# gr", '\n[control]\nendpoint = "tcp://0.0.0.0:5555"#', "arfctl keygen"),
        ("# gr", '\n[control]\npublish = "tcp://*:5555"#', "control.publish is open to the net"),
        ("# gr", '\n[control]\nopen_ephys = "tcp://*:5556"#', "must be on 127.0.0.1"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(tmp_path, old, new, message):
    assert old in GOOD
    with pytest.raises(UsageError, match=re.escape(message)) as caught:
        loaded(tmp_path, GOOD.replace(old, new))
    assert "\n" not in str(caught.value)


def test_the_longest_text_that_fits_a_file_is_refused_at_once(tmp_path):
    """A search that is quadratic in its length would outlast the test's timeout."""
    with pytest.raises(UsageError, match="4096"):
        loaded(tmp_path, GOOD.replace("möwe", "x" * 1_000_000))


def test_an_input_beyond_the_device_is_named(tmp_path):
    message = 'channels.b.input is 9, but device "card" has 2 channels.'
    with pytest.raises(UsageError, match=message):
        loaded(tmp_path, rigs.counter().replace("input = 2", "input = 9"))


def test_the_ring_is_never_shorter_than_pre_needs(tmp_path):
    rig = loaded(tmp_path, rigs.counter("buffer = 1", 'mode = "manual"\npre = 30'))
    assert rig.devices["card"].ring_s >= 32


def test_no_value_in_any_place_gets_past_the_loader_as_a_crash(tmp_path):
    rng, lines = random.Random(0), GOOD.splitlines()
    values = ["-1", "0", "1e400", "inf", "true", '""', '"\\u0000"', "[]", "[[1]]", "{}", "07:00:00"]
    values += ['"~nobody-at-all/x"', '"/"', '"."', "2026-05-01"]
    keys = [
        "buffer",
        "speed",
        "start",
        "path",
        "pre",
        "hours",
        "scale",
        "level",
        "max_entry",
        "file",
    ]
    refused = 0
    for _ in range(1500):
        changed, at = list(lines), rng.randrange(len(lines))
        key = lines[at].partition("=")[0] if "=" in lines[at] else rng.choice(keys)
        changed[at] = f"{key} = {rng.choice(values)}"
        try:
            loaded(tmp_path, "\n".join(changed))
        except UsageError:
            refused += 1
    assert refused > 1000


def test_every_configuration_in_the_manual_loads(tmp_path):
    import probeinterface
    import soundfile
    import zmq.auth

    (probe := probeinterface.generate_linear_probe(8)).set_device_channel_indices(range(8))
    probeinterface.write_probeinterface(tmp_path / "probe.json", probe)
    for name in ("morning.wav", "card.wav", "amp.wav"):
        soundfile.write(tmp_path / name, [0.0], 48000)
    for name in ("bu38.model", "bird0.model"):
        (tmp_path / name).write_bytes(silent_model())
    (tmp_path / "clients").mkdir()
    zmq.auth.create_certificates(tmp_path, "rig")
    zmq.auth.create_certificates(tmp_path / "clients", "laptop")
    blocks = [b for doc in DOCS for b in re.findall(r"```toml\n(.*?)```", doc.read_text(), re.S)]
    assert len(blocks) >= 4
    for before, own in pairwise(["", *blocks]):
        block = before + own if own.startswith("[feedback.") else own
        # A fragment is tried within the smallest rig that has the names which the manual uses.
        rest = {
            "[devices.": '[devices.card]\nkind = "simulated"\nrate = 250000\n',
            "[channels.": "".join(
                f'[channels.{name}]\ndevice = "card"\ninput = 1\n'
                for name in dict.fromkeys(["mic1", *re.findall(r'channels = \["(\w+)"', block)])
            ),
            "[recorders.": '[recorders.box1]\nchannels = ["mic1"]\nfile = "out.arf"\n',
        }
        loaded(tmp_path, block + "".join(text for key, text in rest.items() if key not in block))
