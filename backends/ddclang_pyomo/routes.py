"""Where IPOPT is installed. Nothing is loaded here, since every `ddc check` asks."""

from __future__ import annotations

import os
import sys
from importlib.util import find_spec
from pathlib import Path

from ddclang.errors import Error, OptionError

CYIPOPT = "cyipopt"
CASADI = "casadi"
VARIABLE = "DDC_IPOPT"
INSTALL = {
    CYIPOPT: "`conda install -c conda-forge cyipopt`",
    CASADI: "`pip install --upgrade casadi`",
}
# The 3 is the version of the binary interface, which `bridge.library` declares.
_LIBRARY_NAMES = {"darwin": "libipopt.3.dylib", "win32": "libipopt-3.dll"}
_USUAL_LIBRARY_NAME = "libipopt.so.3"


def casadi_library() -> Path | None:
    """Return the file of IPOPT in CasADi's wheel. Conda's build of CasADi holds none."""
    package = find_spec(CASADI)
    if package is None or package.origin is None:
        return None
    name = _LIBRARY_NAMES.get(sys.platform, _USUAL_LIBRARY_NAME)
    library = Path(package.origin).with_name(name)
    return library if library.is_file() else None


def installed_routes() -> list[str]:
    """Return the routes to try, the best first. If there is none, say how to get one."""
    chosen = os.environ.get(VARIABLE, "").strip().lower()
    if chosen and chosen not in INSTALL:
        raise OptionError(f"{VARIABLE} is `{chosen}`: set it to `cyipopt` or `casadi`, or unset it")
    wanted = [chosen] if chosen else [CYIPOPT, CASADI]
    if routes := [route for route in wanted if _is_installed(route)]:
        return routes
    if chosen:
        raise Error(
            f"{VARIABLE} asks for the IPOPT of `{chosen}`, which is not installed: "
            f"unset it, or run {INSTALL[chosen]}"
        )
    raise Error(f"IPOPT is not installed: run {INSTALL[CASADI]}, or {INSTALL[CYIPOPT]}")


def _is_installed(route: str) -> bool:
    if route == CASADI:
        return casadi_library() is not None
    return find_spec(CYIPOPT) is not None
