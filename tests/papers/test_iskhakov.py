"""Iskhakov, Jørgensen, Rust and Schjerning's model, beside the `dcegm` package."""

import numpy as np

import ddclang


def test_a_young_workers_consumption_and_value_are_dcegms():
    frame = ddclang.load("iskhakov2017").set(points=500).solve().to_frame()
    worker = frame.query("t == 1 and retired == 0")
    found = [np.interp([2, 10, 30], worker["wealth"], worker[k]) for k in ("c", "value")]
    # dcegm 0.1.3 on 2,000 points. Its 5 nodes leave out some of the spread of income.
    np.testing.assert_allclose(found, [[2, 4.381, 3.994], [7.701, 8.320, 9.558]], rtol=2e-3)
    # The same with 200 nodes, and savings up to 120.
    np.testing.assert_allclose(found, [[2, 4.3892, 3.9879], [7.7146, 8.3348, 9.5638]], rtol=1e-4)
