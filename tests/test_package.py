import cwcore
from tests.support import processes


def test_the_import_is_light():
    loaded = processes.python("import sys, cwcore.cli; print(*sys.modules)").split()
    assert not {"scipy", "pyarrow", "matplotlib", "pymultinest", "mpi4py", "pint"} & set(loaded)


def test_every_public_name_loads_and_has_help():
    assert all(getattr(cwcore, name).__doc__ for name in cwcore.__all__)
