"""The whole-job prediction of `cdcmr plan --nodes`, against the test bed. Needs what launch/testbed.py needs."""

from common import HERE, TESTBED, Bench, build_run_command, main

import cdcmr

NODE_COUNT, RECORD_COUNT, RECORD_BYTES = 6, 400_000, 100
MAP_BYTES_PER_SECOND = 2.3e6  # low enough that six ranks do not wait for two cores


def measure_shared(bench: Bench) -> None:
    """TeraSort of 40 MB, K=6, r=1 to 5, Map paced at 2.3 MB/s, a shared 30 Mbit/s with multicast"""
    data, network = bench.generate_records(RECORD_COUNT), bench.directory / "network.yaml"
    network.write_text("shared: 30mbit\nmulticast: true\n")
    analysis = cdcmr.plan(
        nodes=NODE_COUNT, network=network, bytes=RECORD_COUNT * RECORD_BYTES, map_rate=MAP_BYTES_PER_SECOND
    )
    launcher = [*TESTBED, "--hosts", NODE_COUNT, "--network", network, "--"]
    measured_seconds = {}
    for row in analysis.to_dict()["predicted"][:-1]:
        replicas, predicted_seconds = row["replicas"], row["total_seconds"]
        flags = ["--param", f"rate={MAP_BYTES_PER_SECOND}", "--network", network, "--transport", row["transport"]]
        command = build_run_command(HERE / "programs/paced_sort.py", data, NODE_COUNT, replicas, *flags)
        (run,) = bench.run_in_turns({f"r={replicas}": [*launcher, *command]}, data).values()
        measured_seconds[replicas] = run["seconds"]["total"]
        error = abs(predicted_seconds / measured_seconds[replicas] - 1)
        bench.check_target(
            f"r={replicas}, relative error of the predicted {predicted_seconds:.2f} s", error, at_most=0.2
        )
    fastest = min(measured_seconds, key=measured_seconds.__getitem__)
    print(f"    the best r: {analysis.best_replicas} predicted, {fastest} measured")


if __name__ == "__main__":
    main(__doc__, [measure_shared], repeats=1)
