"""From a file or a string to a checked model."""

from __future__ import annotations

from pathlib import Path

from ddclang.errors import OptionError, Source
from ddclang.ir.check.declarations import Overrides
from ddclang.keywords import takes
from ddclang.kinds import compile_model
from ddclang.limits import Limits
from ddclang.model import Model
from ddclang.options import FilePath
from ddclang.runtime.files import plain_lines
from ddclang.sources import check_size, read_source


@takes(Limits)
def load(
    model: FilePath,
    *,
    max_bytes: int = Limits.max_bytes,
    max_depth: int = Limits.max_depth,
    max_terms: int = Limits.max_terms,
    max_states: int = Limits.max_states,
) -> Model:
    """Read and check the model in a file, or the shipped model of this name.

    Parameters
    ----------
    model : path or str
        A ``.ddc`` file, or one of `shipped_models`.

    Returns
    -------
    Model

    Raises
    ------
    ModelError
        With the line and the fix of each fault in the file.

    Examples
    --------
    >>> import ddclang
    >>> ddclang.load("rust1987").title
    'Rust (1987): when to replace a bus engine'
    """
    limits = Limits(max_bytes, max_depth, max_terms, max_states)
    return Model(compile_model(*read_model(model, limits)))


@takes(Limits)
def parse(
    text: str,
    name: str = "model",
    *,
    max_bytes: int = Limits.max_bytes,
    max_depth: int = Limits.max_depth,
    max_terms: int = Limits.max_terms,
    max_states: int = Limits.max_states,
) -> Model:
    """Check a model that is given as text.

    Parameters
    ----------
    text : str
        The model. A ``load(…)`` in it reads from the working folder.
    name : str, default 'model'
        What messages call the text.

    Returns
    -------
    Model

    Raises
    ------
    ModelError
        With the line and the fix of each fault in the text.

    Examples
    --------
    >>> import ddclang
    >>> model = ddclang.parse('''
    ...     param cost = 2
    ...     state age in 0..9
    ...     shock eps[renew] ~ gumbel()
    ...     action renew in {0, 1}
    ...     payoff = -0.3 * age * (1 - renew) - cost * renew + eps[renew]
    ...     next age = if renew == 1 then 0 else min(age + 1, 9)
    ...     discount 0.9
    ... ''')
    >>> model.states
    10
    """
    limits = Limits(max_bytes, max_depth, max_terms, max_states)
    if not isinstance(text, str):
        raise OptionError(f"`parse` takes a model's text, not {type(text).__name__}")
    check_size(len(text), Source(name, text[:200]), limits)
    return Model(compile_model(Source(name, plain_lines(text)), Overrides(limits, Path.cwd())))


def read_model(model: FilePath, limits: Limits) -> tuple[Source, Overrides]:
    source, folder = read_source(model, limits)
    return source, Overrides(limits, folder)
