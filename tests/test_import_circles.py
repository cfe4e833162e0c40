"""No modules import each other in a circle, be it inside a function or only for types."""

from graphlib import TopologicalSorter

import grimp


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("closedloop", "drivers", "simulators", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "closedloop.session.as_mne" in imports["closedloop.session.reader"]
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)  # a circle raises, and is named
