"""The old home of two classes, until nothing imports them from here."""

from ddclang.problem.problem import Period as Period
from ddclang.problem.problem import Stage as Stage
