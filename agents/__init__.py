"""Schedulers for marc-env, both baselines and learners, and the means to score them.

`__init__.pyi` lists the names. Each loads on first use, so that the command line starts quickly and
torch loads only for learners.
"""

import sys as _sys

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)


class _OldPaths:
    """An import hook that keeps the module paths of earlier releases working.

    It imports `marc_env.legacy` only when a module of ours is not found, as that import is slow.
    """

    @staticmethod
    def find_spec(name: str, *_: object) -> object:
        """Return the import spec for an old module path under `agents`, or else None."""
        if not name.startswith(f"{__name__}."):
            return None
        from marc_env.legacy import OldPaths

        return OldPaths.find_spec(name)


_sys.meta_path.append(_OldPaths)  # type: ignore[arg-type]
