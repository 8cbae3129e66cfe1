"""No module imports itself by way of others, counting imports in functions and for annotations.

`lint-imports` holds the packages to their layers. This looks within the layers too.
"""

from graphlib import CycleError, TopologicalSorter

import grimp
import pytest


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("ddclang", "ddclang_numpy", "ddclang_pyomo", cache_dir=None)
    assert graph.direct_import_exists(importer="ddclang", imported="ddclang.model")  # annotation
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        pytest.fail(" is imported by ".join(error.args[1]))
