"""Test that all the audio in a file is read, whatever its header says."""

import io
import random
import struct

import numpy as np
import pytest
import soundfile

from arfd.support.audio import AudioFile, UnreadableAudio
from tests.support.audio_files import chunk, comment, encoded, guano, noise, save, wav

SAMPLES = noise(20000, 2)
# Where the size of the samples is: after which bytes, how far after, and in what form.
SIZES = {
    "WAV": (b"data", 4, "<I"),
    "WAVEX": (b"data", 4, "<I"),
    "RF64": (b"ds64", 16, "<Q"),
    "W64": (b"data", 16, "<Q"),
    "AIFF": (b"SSND", 4, ">I"),
    "CAF": (b"data", 4, ">Q"),
    "AU": (b".snd", 8, ">I"),
}


@pytest.fixture
def read(tmp_path):
    def run(data):
        with AudioFile(save(tmp_path / "sound", data)) as audio:
            samples = audio.read(audio.frames + 1)
            assert len(samples) == audio.frames
            return samples, " ".join(audio.notices)

    return run


@pytest.mark.parametrize("form", [*SIZES, "FLAC", "OGG", "MP3"])
def test_a_sound_file_reads_as_libsndfile_reads_it_with_no_notice(read, form):
    for subtype in sorted(set(soundfile.available_subtypes(form))):
        if subtype.startswith(("DWVW", "MPEG")) and (form, subtype) != ("MP3", "MPEG_LAYER_III"):
            continue  # which soundfile cannot write, or cannot read back
        data = encoded(noise(3001), form, subtype)
        samples, notices = read(data)
        expected, _ = soundfile.read(io.BytesIO(data), 10**5, dtype=samples.dtype, always_2d=True)
        expected = expected >> 8 if subtype in ("PCM_24", "ALAC_24") else expected
        assert (len(samples), notices) == (len(expected), ""), subtype
        assert np.allclose(samples, expected, 0, 1e-6), subtype


@pytest.mark.parametrize("form", SIZES)
@pytest.mark.parametrize("stated", [0, 1000, 10**6, -1])
def test_a_wrong_size_loses_no_sample(read, form, stated):
    data = bytearray(encoded(SAMPLES, form, "PCM_16"))
    mark, offset, code = SIZES[form]
    struct.pack_into(code, data, data.index(mark) + offset, stated % 256 ** struct.calcsize(code))
    if form == "AIFF":
        struct.pack_into(">I", data, data.index(b"COMM") + 10, max(stated, 0) // 4)
    samples, notices = read(data)
    assert np.array_equal(samples, SAMPLES)
    assert "header" in notices and "20,000 samples" in notices


@pytest.mark.parametrize("form", [*SIZES, "FLAC", "OGG", "MP3"])
def test_a_file_cut_short_gives_its_start_and_a_notice(read, form):
    data = encoded(SAMPLES, form)
    whole, _ = read(data)
    samples, notices = read(data[: len(data) * 3 // 4 + 1])
    assert 8000 < len(samples) < 16000 and "header" in notices
    assert np.allclose(samples, whole[: len(samples)], 0, 1e-6)


@pytest.mark.parametrize(
    "data",
    [
        wav(SAMPLES, after=guano("Make: x")),
        wav(SAMPLES, after=guano("Make: x") + comment("y"), stated=0),
        wav(SAMPLES, after=guano("Make: x"), stated=0xFFFFFFFF),
        wav(SAMPLES, after=chunk(b"zzzz", b"private")) + bytes(2000),
        wav(SAMPLES) + b"TAG" + b"x" * 125,
    ],
    ids=range(5),
)
def test_tags_after_the_samples_are_not_taken_for_sound(read, data):
    assert np.array_equal(read(data)[0], SAMPLES)


@pytest.mark.parametrize("stated", [0, 5000, 90000])
def test_a_flac_with_no_length_or_a_wrong_one_is_read_whole(read, stated):
    data = bytearray(encoded(SAMPLES, "FLAC"))
    data[22:26] = stated.to_bytes(4)
    samples, notices = read(data)
    assert np.array_equal(samples, SAMPLES) and "header" in notices


def test_a_variable_rate_mp3_with_no_length_is_read_whole(read):
    sound = np.concatenate([noise(20000), np.zeros((100000, 1), np.int16)])
    data = encoded(sound, "MP3", rate=44100)
    headless = data[data.index(b"\xff\xfb", data.index(b"Xing") + 150) :]
    assert soundfile.info(io.BytesIO(headless)).frames < 100000
    samples, notices = read(headless)
    assert 0 <= len(samples) - len(sound) < 3 * 1152 and "missing" in notices
    layout = struct.pack("<HHIIHHHHIHHH", 0x55, 1, 44100, 0, 1152, 0, 12, 1, 2, 1152, 1, 1393)
    wrapped = chunk(b"RIFF", b"WAVE" + chunk(b"fmt ", layout) + chunk(b"data", headless))
    assert np.array_equal(read(wrapped)[0], samples)


@pytest.mark.parametrize("form", ["WAV", "OGG", "MP3", "FLAC"])
def test_joined_files_are_never_read_as_the_first_alone_in_silence(read, form):
    try:
        samples, notices = read(encoded(SAMPLES, form) + encoded(SAMPLES[::-1], form))
    except UnreadableAudio as error:
        assert "joined" in str(error)
    else:
        assert notices and len(samples) >= len(SAMPLES)


@pytest.mark.parametrize(
    ("size", "stated"), [(3 << 30, 3 << 30), *((4000 + (1 << 32), s) for s in (4000, 0, 2**32 - 1))]
)
def test_a_wav_of_gigabytes_is_read_to_its_end(tmp_path, size, stated):
    with (tmp_path / "long.wav").open("wb") as file:  # sparse
        file.write(wav(SAMPLES[:500], stated=stated))
        file.seek(44 + size - 400)
        file.write(SAMPLES[-100:].tobytes() + guano("Make: x"))
    with AudioFile(tmp_path / "long.wav") as audio:
        assert (audio.frames, bool(audio.notices)) == (size // 4, size != stated)
        assert audio.tags().guano["Make"] == "x"
        assert np.array_equal(audio.read(500), SAMPLES[:500])
        audio.seek(audio.frames - 100)
        assert np.array_equal(audio.read(500), SAMPLES[-100:])


@pytest.mark.parametrize("form", [*SIZES, "FLAC", "OGG", "MP3"])
def test_a_damaged_header_is_read_or_refused(tmp_path, form):
    rng, sound = random.Random(0), encoded(noise(600), form)
    for _ in range(60):
        data = bytearray(sound[: rng.choice([rng.randrange(1, 130), len(sound)])])
        data[rng.randrange(min(len(data), 130))] = rng.choice([0, 255, rng.randrange(256)])
        try:
            with AudioFile(save(tmp_path / "sound", data)) as audio:
                audio.tags()
                assert len(audio.read(10**5)) == min(audio.frames, 10**5)
        except UnreadableAudio as error:
            assert "sound" in str(error)


@pytest.mark.parametrize("form", ["WAV", "FLAC", "OGG", "MP3"])
def test_a_mended_file_can_be_replayed(tmp_path, form):
    data = encoded(SAMPLES, form)
    with AudioFile(save(tmp_path / "sound", data[: len(data) * 3 // 4])) as audio:
        whole = audio.read(audio.frames)
        audio.seek(0)
        assert np.allclose(audio.read(audio.frames), whole, 0, 1e-4)
