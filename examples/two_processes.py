"""Run the training of `capacity.py` across two processes, each of which holds half the scenarios.

The training code is the same. The batch is one sharded array, each process solves the members that
it holds, and only sums such as the gradient cross between them. All sockets are on loopback.

    python examples/two_processes.py
"""

import argparse
import os
import socket
import subprocess
import sys
import time

import capacity
import jax
import jax.extend.backend
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

PROCESSES, LOOPBACK = 2, "127.0.0.1"


def keep_collectives_on_loopback() -> None:
    """Gloo would listen on the host name's address, and JAX has no public option to change that.

    On a real cluster, leave this out.
    """
    from jax._src import distributed, xla_bridge
    from jax._src.lib import _jax

    gloo = _jax.make_gloo_tcp_collectives(distributed.global_state.client, hostname=LOOPBACK)
    jax.extend.backend.register_backend_factory(
        "cpu", lambda: xla_bridge.make_cpu_client(gloo), fail_quietly=False
    )


def work(args: argparse.Namespace) -> None:
    jax.config.update("jax_platforms", "cpu")
    address = f"{LOOPBACK}:{args.port}"
    jax.distributed.initialize(
        address,
        PROCESSES,
        args.process,
        coordinator_bind_address=address,  # The default is every interface.
        cluster_detection_method="deactivate",
    )
    keep_collectives_on_loopback()

    mine = np.split(capacity.DEMANDS, PROCESSES)[args.process]
    sharding = NamedSharding(Mesh(jax.devices(), "scenarios"), PartitionSpec("scenarios"))
    demands = jax.make_array_from_process_local_data(sharding, mine)
    history = capacity.train(demands, args.steps, quiet=args.process > 0)
    if args.process == 0:
        print(f"Process 0 of {jax.process_count()} held {len(mine)} of {len(demands)} scenarios")
        capacity.report(*history, args.plot)
    jax.distributed.shutdown()


def launch() -> int:
    """Start this script once per process. If one fails, end the other, which would wait for it."""
    with socket.create_server((LOOPBACK, 0)) as free:
        command = [sys.executable, __file__, *sys.argv[1:], f"--port={free.getsockname()[1]}"]
    # gRPC would send even loopback traffic to a proxy.
    env = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
    workers = [subprocess.Popen([*command, f"--process={i}"], env=env) for i in range(PROCESSES)]
    try:
        while None in (codes := [worker.poll() for worker in workers]) and not any(codes):
            time.sleep(0.1)
        return int(any(codes))
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()


if __name__ == "__main__":
    parser = capacity.parser("Size plants across two processes.", "two_processes.png")
    for internal in "--process", "--port":
        parser.add_argument(internal, type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.process is None:
        sys.exit(launch())
    work(args)
