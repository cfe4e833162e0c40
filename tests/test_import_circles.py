"""No modules import each other in a circle, be it inside a function or only for types."""

from graphlib import TopologicalSorter

import grimp

# A `Config` proves that it resolves when it is made, and importing that at the top would load every component.
ALLOWED = {("closedloop.protocol.config", "closedloop.protocol.resolve")}


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("closedloop", "drivers", "simulators", cache_dir=None)
    imports = {
        module: {other for other in graph.find_modules_directly_imported_by(module) if (module, other) not in ALLOWED}
        for module in graph.modules
    }
    assert "closedloop.session.as_mne" in imports["closedloop.session.reader"]
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)  # a circle raises, and is named
