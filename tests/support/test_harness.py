"""Test that a patch that no longer applies fails its test, instead of letting it pass unpatched."""

import pytest

from tests.support.harness import Lab, patched


def test_a_patch_of_a_name_that_has_gone_fails():
    with pytest.raises(AttributeError, match="_TURN_SECONDS"):
        patched("arfd.live.record.recorder._TURN_SECONDS", 0)


def test_an_error_in_customising_code_fails_the_test_whatever_its_process_was_to_do(tmp_path):
    lab = Lab(tmp_path)
    lab.customise("import arfd.live.record.renamed")
    lab.arfd("--version", status=None)
    with pytest.raises(AssertionError, match="No module named"):
        lab.close()
