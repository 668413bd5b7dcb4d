"""Reprocess an array's archive of HDF5 files on Dask, by groups of channels under one calibration.

    python examples/dask_archive.py FOLDER FILE ... [--group-size 64] [--scheduler ADDRESS]

It needs `pip install distributed`. Without a scheduler it starts two workers on this machine.

Each file holds a dataset `samples` of channels x samples. The files, in the order given, are taken as one
record without a gap, whose modulation stays as it was at the start. Every worker must see them, and FOLDER,
at the same paths. FOLDER gets the calibration, and for each group a file with its `channel` numbers and their
`phase`, in which phase[:, k] belongs to the record's sample first_index + k * step.
"""

import argparse
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import h5py
from distributed import Client, LocalCluster

from harmophase import StreamDemodulator, calibrate_channels

DATASET = "samples"
BLOCK = 2**16
"""So many samples of a channel are read at a time. The first block is the one calibrated."""


def calibrate(path):
    with h5py.File(path) as file:
        return calibrate_channels(file[DATASET][:, :BLOCK], share="modulation")


def results(stream, paths, channels):
    """One stream runs through all files, so the phase and its whole turns carry over their ends."""
    for path in paths:
        with h5py.File(path) as file:
            samples = file[DATASET]
            for start in range(0, samples.shape[1], BLOCK):
                yield stream.push(samples[channels, start : start + BLOCK])
    yield stream.finish()


def demodulate_group(paths, channels, calibrations, algorithm, folder):
    """Write these channels' phase, and return their warnings."""
    stream, warnings = StreamDemodulator(calibration=calibrations, algorithm=algorithm, threads=1), []
    with h5py.File(folder / f"phase-{channels[0]:05}.h5", "w") as file:
        file["channel"] = channels
        phase = file.create_dataset("phase", (len(channels), 0), "f8", maxshape=(len(channels), None))
        for part in results(stream, paths, channels):
            warnings += part.warnings
            if part.phase.size:
                if not (written := phase.shape[1]):
                    phase.attrs.update(first_index=part.first_index, step=part.step)
                phase.resize(written + part.phase.shape[1], axis=1)
                phase[:, written:] = part.phase
    # A warning counts the channels from the group's first.
    return [
        each if each.channel is None else replace(each, channel=channels[each.channel]) for each in warnings
    ]


def reprocess(client, paths, folder, group_size):
    """Return the warnings. A channel that cannot be calibrated is named in them, and is in no group."""
    calibrations = client.submit(calibrate, paths[0], pure=False).result()
    calibrations.save(folder / "calibration.json")
    usable = [number for number, each in enumerate(calibrations) if each.is_usable]
    # Left to itself, `auto` could choose differently for each group.
    algorithm = "ml" if any(each.needs_likelihood for each in calibrations) else "compensated"
    tasks = []
    for first in range(0, len(usable), group_size):
        channels = usable[first : first + group_size]
        own = [calibrations[number] for number in channels]
        tasks.append(client.submit(demodulate_group, paths, channels, own, algorithm, folder, pure=False))
    unusable = [
        replace(warning, channel=number)
        for number, each in enumerate(calibrations)
        if not each.is_usable
        for warning in each.warnings
    ]
    return list(dict.fromkeys(sum(client.gather(tasks), unusable)))


def local_cluster():
    """Two worker processes that listen on loopback only, without a dashboard."""
    return LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # Its health routes would take port 8787.
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="for the results")
    parser.add_argument("files", type=Path, nargs="+", help="in the order of time")
    parser.add_argument("--group-size", type=int, default=64, help="channels for each task")
    parser.add_argument("--scheduler", help="the address of a running cluster")
    given = parser.parse_args()
    if given.group_size < 1:
        parser.error("--group-size must be at least 1")
    given.folder.mkdir(parents=True, exist_ok=True)
    paths = [each.resolve() for each in given.files]
    cluster = nullcontext(given.scheduler) if given.scheduler else local_cluster()
    with cluster as address, Client(address) as client:
        for each in reprocess(client, paths, given.folder.resolve(), given.group_size):
            print(f"{'all' if each.channel is None else each.channel}: {each.code}: {each.message}")


if __name__ == "__main__":
    main()
