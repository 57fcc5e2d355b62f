"""dsmbuild in the Processing Toolbox of QGIS.

This folder runs on the Python of QGIS, which may be as old as 3.7 and has its own GDAL. So it
imports only the standard library and `qgis`, and starts the program `dsmbuild` as a process. Enums
are spelt with their scope, which both Qt 5 and Qt 6 accept.

============== =====================================================
`provider`     Registers the algorithms and the menu entry.
`algorithms`   Has the four algorithms.
`parameters`   Has the parameters that they share.
`invocation`   Has the steps that they share.
`destinations` Keeps results from replacing inputs.
`inputs`       Turns layers into files.
`program`      Finds the program, and remembers its path.
`environment`  Cleans the environment of the program.
`process`      Runs the program, and relays what it reports.
`scratch`      Keeps partial files away from the results.
`outputs`      Turns files into results.
`fields`       Makes attribute fields.
`styles`       Styles the results.
============== =====================================================
"""

from typing import Any


def classFactory(iface: Any) -> Any:
    """Return the plugin. QGIS calls this function, with None if it has no window."""
    from .provider import DsmbuildPlugin

    return DsmbuildPlugin(iface)
