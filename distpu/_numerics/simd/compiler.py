"""The decorators that compile the numerics with Numba, and the folder that keeps the machine code.

Use `compiled` for a function that Python calls, `inner` for one that only compiled code calls, and `inlined`
for the body of a hot loop. Only the first kind is cached on disk, and its machine code includes that of all
the functions that it calls.

Numba checks only the file of the cached function itself for changes. So the cache is kept in a folder that is
named by a digest of all the compiled source files, and an edit to any of them starts a new folder.
"""

import contextlib
import copy
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


def _source_digest(folder: Path = Path(__file__).parents[1]) -> str:
    """Give a digest that changes whenever the machine code would.

    It covers the place of the install, the versions of Python and Numba, and the files that have compiled
    code. It also covers `method.py`, because compiled code holds copies of its constants.
    """
    digest = hashlib.sha256(f"{__file__} {sys.version} {numba.__version__}".encode())
    for path in sorted(folder.rglob("*.py")):
        source = path.read_bytes()
        has_compiled_code = b"simd.compiler" in source or path.parent.name == "simd"
        if has_compiled_code or path.name == "method.py":
            digest.update(source)
    return digest.hexdigest()[:16]


def _user_cache_folder() -> str:
    """Give the system's usual folder for a user's caches. It starts with "~" if the user has no home."""
    local_app_data = os.environ.get("LOCALAPPDATA")
    if sys.platform == "win32" and local_app_data:
        return local_app_data
    return os.path.expanduser("~/.cache")  # noqa: PTH111


def _cache_folder() -> Path | None:
    """Make the folder for compiled code, in the first place that the user owns and can write to.

    The places are Numba's cache folder, the user's, and the temporary folder. The install is not one of them,
    since it may be read-only. The result is None if no place will do.
    """
    user = os.getuid() if sys.platform != "win32" else 0
    parents = [
        numba.config.CACHE_DIR,  # type: ignore[attr-defined]
        os.environ.get("XDG_CACHE_HOME") or _user_cache_folder(),
    ]
    roots = [Path(parent, "distpu") for parent in parents if parent and not parent.startswith("~")]
    roots.append(Path(tempfile.gettempdir(), f"distpu-{user}"))
    for root in roots:
        folder = root / _source_digest()
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # What the cache holds is executed, so a folder that someone else owns is not safe.
            if root.stat().st_uid == user:
                folder.mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()  # raises if the folder is read-only
                return folder
        except OSError:
            continue
    return None


CACHE = _cache_folder()


def _those_known(**options: Any) -> dict[str, Any]:
    """Keep those of Numba's undocumented options that this version has. They only make the code faster."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


_OPTIONS: dict[str, Any] = {
    "nogil": True,  # threads run compiled code at the same time
    "error_model": "numpy",  # a division by zero gives infinity or NaN, and raises nothing
    **_those_known(no_cfunc_wrapper=True),  # no C code calls these functions, so no entry for it is compiled
}
_INNER_OPTIONS: dict[str, Any] = {
    **_OPTIONS,
    **_those_known(no_cpython_wrapper=True),  # no entry for Python is compiled either
    **_those_known(_nrt=False),  # no references to arrays are counted, so no array can be allocated
}


@functools.cache
def _pipeline(is_inner: bool) -> dict[str, Any]:
    """Give the option that has each function optimised only once, within the one that Python calls.

    Numba would optimise a function alone, then with its callees, and then again within each of its callers.
    It would also make machine code at each level. This builds on private names, and is empty without those.
    """
    try:
        from numba.core.codegen import JITCodeLibrary
        from numba.core.compiler import Compiler
    except ImportError:
        return {}
    replaced = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module")
    if not all(hasattr(JITCodeLibrary, name) for name in (*replaced, "_finalize_dynamic_globals")):
        return {}

    class OptimisedWhole(JITCodeLibrary):
        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._codegen._data_layout

    class OnlyForLinking(OptimisedWhole):
        @property
        def codegen(self) -> Any:
            """Give a generator that does not try to write the function's environment into machine code."""
            generator: Any = copy.copy(self._codegen)
            generator.set_env = lambda *_: None
            return generator

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalize_dynamic_globals()
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            return 0  # which Numba gives for any function that it has made no entry for

    class Pipeline(Compiler):
        def compile_extra(self, function: Any) -> Any:
            kind = OnlyForLinking if is_inner else OptimisedWhole
            self.state.library = kind(self.state.targetctx.codegen(), function.__qualname__)
            if not is_inner:
                self.state.library.enable_object_caching()
            return super().compile_extra(function)

    return {"pipeline_class": Pipeline}


def is_cached() -> bool:
    """Say whether an earlier run has left the compiled code of the fit in the cache."""
    return CACHE is not None and any(CACHE.glob("*/fitting.*.nbi"))


@functools.cache
def _cache_class() -> type:
    """Give the class of a function's cache. It is built on Numba's private one, so this may raise."""
    from numba.core.caching import FunctionCache

    class Cache(FunctionCache):
        """A cache of one function that loads quickly, and whose failures cost only a new compilation.

        Numba's own cache raises on every call once one of its files is damaged, or cannot be written.
        """

        def load_overload(self, signature: Any, context: Any) -> Any:
            """Give the cached machine code for these argument types, or None if it must be compiled."""
            # Numba's method first loads all that compiling needs, and SciPy with it, which is a fifth of a
            # small job's time. Compiled code needs only the memory manager, so try with that alone.
            with contextlib.suppress(Exception):
                from numba.core.runtime import rtsys

                rtsys.initialize(context)
                loaded = self._load_overload(signature, context)
                if loaded is not None:
                    return loaded
            try:
                return super().load_overload(signature, context)
            except Exception:
                with contextlib.suppress(Exception):
                    self.flush()  # forget the damaged entries
                return None

        def save_overload(self, signature: Any, result: Any) -> None:
            """Save the machine code, if that is possible."""
            with contextlib.suppress(Exception):
                super().save_overload(signature, result)

    return Cache


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    # Numba reads the folder from a global setting when a cache is made. Other libraries share that setting.
    previous_folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(CACHE)  # type: ignore[attr-defined]
    try:
        dispatcher = numba.njit(**_OPTIONS, **_pipeline(is_inner=False))(function)
        if CACHE is None:
            return dispatcher
        try:
            assert hasattr(dispatcher, "_cache")
            dispatcher._cache = _cache_class()(function)
        except Exception:  # Numba's private names have changed, so its ordinary cache must do
            return numba.njit(cache=True, **_OPTIONS)(function)
        return dispatcher
    finally:
        numba.config.CACHE_DIR = previous_folder  # type: ignore[attr-defined]


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only compiled code calls. It must not allocate an array."""
    return numba.njit(**_INNER_OPTIONS, **_pipeline(is_inner=True))(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function as `inner` does, and have LLVM copy its body into every caller."""
    return numba.njit(forceinline=True, **_INNER_OPTIONS, **_pipeline(is_inner=True))(function)
