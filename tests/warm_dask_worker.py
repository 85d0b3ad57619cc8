"""For a Dask worker's `--preload`: its processes start as `shortcuts.warm_processes` do."""

from shortcuts import forking_from_a_warm_server

_kept_open = forking_from_a_warm_server()


def dask_setup(worker):
    _kept_open.__enter__()
