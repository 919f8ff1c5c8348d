"""Runs a Ray cluster on loopback, and prints its address, until standard input closes."""

import os
import sys
import tempfile

import ray
from ray._private.node import Node

if __name__ == "__main__":
    # Even with the dashboard and usage statistics off, this process asks cloud metadata services
    # where it is running. Tasks do not need it.
    assert callable(Node.start_api_server)
    Node.start_api_server = lambda *_, **__: None
    # Ray's workers would otherwise yield to everything else on a busy machine.
    os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112
    # A socket's path may be only about 100 bytes long, so pytest's own folders will not do.
    with tempfile.TemporaryDirectory(prefix="ray") as scratch:
        context = ray.init(
            address="local",
            num_cpus=1,
            num_gpus=0,
            resources={"TPU": 0},
            include_dashboard=False,
            object_store_memory=80 * 2**20,
            logging_level="ERROR",
            _temp_dir=scratch,
        )
        print(context.address_info["gcs_address"], flush=True)
        sys.stdin.read()
        ray.shutdown()
