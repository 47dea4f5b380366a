"""Test that the monitor's picture shows the right values in the right places."""

import numpy as np
import pytest

from arfctl.monitor.scope import LOWEST_DB, Scope

RATE, FULL_SCALE, BAND = 48_000, 32_768, (500, 10_000)


def columns_of(wave, block_frames, rate=RATE, span_s=5, band=BAND):
    scope, taken = Scope(rate, FULL_SCALE, span_s, band), []
    for at in range(0, len(wave), block_frames):
        scope.add(at, wave[at : at + block_frames])
        taken += filter(None, [scope.take()])
    firsts, *parts = zip(*taken, strict=True)
    return scope, firsts[0], *map(np.concatenate, parts)


def test_a_tone_has_its_place_pitch_and_level_however_it_was_cut_into_blocks():
    frames = np.arange(RATE)
    tone = 3276.8 * np.sin(2 * np.pi * 3000 * frames / RATE) * (abs(frames - 24_000) < 4800)
    wave = tone + 5000  # an offset lies outside the band
    scope, first, raw, filtered, envelope, spectra = columns_of(wave, 1777)
    middle = 24_000 // scope.hop - first
    assert raw[middle] == pytest.approx([5000 - 3276.8, 5000 + 3276.8])
    assert filtered[middle] == pytest.approx([-3276.8, 3276.8], rel=0.01)
    assert envelope[middle] == pytest.approx(3276.8 / 2**0.5, rel=0.01)
    loud = (first + np.flatnonzero(filtered[:, 1] > 1600)) * scope.hop
    assert (loud[0], loud[-1] + scope.hop) == (19_200, 28_800)
    assert spectra[middle].argmax() * scope.top_hz / scope.bins == pytest.approx(3000, abs=50)
    assert spectra[middle].max() / 2 + LOWEST_DB == pytest.approx(-20, abs=0.5)
    assert columns_of(wave, RATE)[4] == pytest.approx(envelope, abs=0.01)


def test_a_gap_leaves_a_hole():
    scope = Scope(RATE, FULL_SCALE, 5, None)
    scope.add(0, np.ones(4800))
    scope.add(48_000, np.full(4800, 2))
    columns = scope.take()
    assert columns.first * scope.hop >= 48_000 and (columns.raw == 2).all()


@pytest.mark.parametrize(("rate", "span_s"), [(10, 0.5), (1000, 20), (384_000, 20)])
def test_any_rate_and_bad_samples_give_finite_columns(rate, span_s):
    wave = np.resize(np.float32([0, 3e38, np.nan, -np.inf]), max(rate // 4, 200))
    *_, raw, filtered, envelope, _ = columns_of(wave, 999, rate, span_s, None)
    assert all(np.isfinite(values).all() for values in (raw, filtered, envelope))
