"""Solve dcegm's own retirement model: `POINTS NODES OUT`. Only the compiled solve is timed.

The answer is a first-period worker's consumption and value, at a wealth of 2, 10 and 30.
"""

from __future__ import annotations

import sys
import time

import dcegm
import jax
import numpy as np
from dcegm import toy_models


def main(points: str, nodes: str, out: str) -> None:
    jax.config.update("jax_enable_x64", True)
    name = "dcegm_paper_retirement_with_shocks"
    params, specs, config = toy_models.load_example_params_model_specs_and_config(name)
    config["continuous_states"]["assets_end_of_period"] = np.linspace(0, 50, int(points))
    config["n_quad_points"] = int(nodes)
    model = dcegm.setup_model(config, specs, **toy_models.load_example_model_functions(name))
    solve = model.get_solve_func()
    times = []
    for _ in range(6):  # the first compiles
        began = time.perf_counter(), time.process_time()
        solution = solve(params)
        jax.block_until_ready(solution.value)
        times.append((time.perf_counter() - began[0], time.process_time() - began[1]))
    zeros = np.zeros(3, dtype=int)
    wealth = np.array([2.0, 10, 30])
    states = {"period": zeros, "lagged_choice": zeros, "assets_begin_of_period": wealth}
    answer = solution.policy_and_value_for_states_and_choices(states, zeros)
    seconds, busy = np.median(times[1:], axis=0)
    np.savez(out, seconds=seconds, busy=busy, answer=np.array(answer))


if __name__ == "__main__":
    main(*sys.argv[1:])
