"""A script that stands in for the dashboard's agent of a private Ray.

A node does not start until that agent has named its ports, and ends if the agent does. The real
one takes seconds to load. This one names no ports, and lives as long as the node.
"""

import os
import sys
import time
from pathlib import Path

PORTS = ("metrics_agent_port", "metrics_export_port", "dashboard_agent_listen_port")

if __name__ == "__main__":
    options, node = dict(word.partition("=")[::2] for word in sys.argv[1:]), os.getppid()
    for port in PORTS:
        file = Path(options["--session-dir"], f"{port}_{options['--node-id']}")
        file.with_suffix(".partial").write_text("-1")
        file.with_suffix(".partial").replace(file)
    while os.getppid() == node:
        time.sleep(0.5)
