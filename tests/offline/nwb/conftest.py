import warnings
from contextlib import ExitStack

import pytest


@pytest.fixture
def exported(arfd):
    """Yield a function that exports to NWB, and returns the file as pynwb reads it.

    The function also validates and inspects the file. Neither tool uses the network for a local
    file.
    """
    import ndx_sound  # noqa: F401
    import pynwb
    from nwbinspector import Importance, inspect_nwbfile_object, load_config

    def export(*files, inspect=True, **meta):
        meta = {"species": "zebra finch", "sex": "male", "age": "120 days"} | meta
        options = [part for pair in meta.items() for part in ("--meta", "=".join(pair))]
        stack.close()
        export.result = arfd("export", *files, "-o", "out.nwb", *options)
        assert pynwb.validate(path="out.nwb") == []
        with warnings.catch_warnings(action="error"):
            nwb = stack.enter_context(pynwb.NWBHDF5IO("out.nwb")).read()
        if inspect:
            level = Importance.BEST_PRACTICE_VIOLATION
            found = inspect_nwbfile_object(
                nwb, config=load_config("dandi"), importance_threshold=level
            )
            assert list(found) == []
        return nwb

    with ExitStack() as stack:
        yield export
