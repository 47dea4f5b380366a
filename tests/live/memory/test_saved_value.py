"""Test a value in shared memory that outlives its writer."""

import os
import random

import pytest

from arfd.live.memory.saved_value import SavedValue


def test_a_saved_value_holds_the_old_value_or_the_new_wherever_its_writer_dies(
    tmp_path, monkeypatch
):
    rng, cell, real, value = random.Random(0), SavedValue(tmp_path / "cell", 64), os.pwrite, None

    def die_midway(fd, data, offset):
        real(fd, data[: rng.randrange(len(data))], offset)
        raise KeyboardInterrupt

    for _ in range(300):
        new = rng.randbytes(rng.choice([8, 40, 9000]))
        if rng.random() < 0.5:
            cell.write(value := new)
        else:
            with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
                patch.setattr(os, "pwrite", die_midway)
                cell.write(new)
        found = SavedValue(tmp_path / "cell", 64).read()
        assert found in (value, new)
        value = found
