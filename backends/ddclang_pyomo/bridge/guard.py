"""Carry an exception from a callback, past IPOPT's C code, to the caller of the solve."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ddclang_pyomo.bridge.callbacks import Callbacks

_Result = TypeVar("_Result")


class Guarded:
    """Callbacks that never raise. The first exception is kept, and stops IPOPT at its next iterate.

    Until then IPOPT gets zeros. It must not be told that the evaluations failed: it crashes if that
    happens at a point that it has already accepted.
    """

    def __init__(self, callbacks: Callbacks) -> None:
        self._fault: BaseException | None = None
        variables = callbacks.variable_bounds.shape[1]
        jacobian_entries = len(callbacks.jacobian_structure[0])
        hessian_entries = len(callbacks.hessian_structure[0])
        self.objective = self._guard(callbacks.objective, 0.0)
        self.gradient = self._guard(callbacks.gradient, np.zeros(variables))
        self.constraints = self._guard(callbacks.constraints, np.zeros(len(callbacks.rows)))
        self.jacobian = self._guard(callbacks.jacobian, np.zeros(jacobian_entries))
        self.hessian = self._guard(callbacks.hessian, np.zeros(hessian_entries))
        self.intermediate = self._guard(callbacks.intermediate, False)

    @contextmanager
    def raising_afterwards(self) -> Iterator[None]:
        """Run a solve, and then raise what a callback or a signal's handler raised.

        Ctrl-C mostly comes while IPOPT factors a matrix. Python then runs its handler on entering
        the next callback, before any `try`. So what the handlers raise is caught too.
        """
        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in signal.valid_signals():
                    if callable(handler := signal.getsignal(number)):
                        stack.callback(signal.signal, number, handler)
                        signal.signal(number, partial(self._attempt, handler, None))
            yield
        if self._fault is not None:
            raise self._fault

    def _guard(self, function: Callable[..., _Result], stand_in: _Result) -> Callable[..., _Result]:
        def callback(*arguments: Any) -> _Result:
            if self._fault is not None:
                return stand_in
            return self._attempt(function, stand_in, *arguments)

        return callback

    def _attempt(
        self, function: Callable[..., _Result], stand_in: _Result, *arguments: Any
    ) -> _Result:
        try:
            return function(*arguments)
        except BaseException as error:
            if self._fault is None:
                self._fault = error
            return stand_in
