"""The scheme for a resolvable design, after Konstantinidis and Ramamoorthy, as a scheme of your own.

The K nodes form r parallel classes, and the nodes of each class divide the files among them. With the placement of
`cdcmr place resolvable`, that takes only (K/r)^(r − 1) files, and the load is (1 − r/K)/(r − 1).

    cdcmr compare terasort --input sample --variants configs/variants.yaml
"""

from itertools import product

from cdcmr import Shuffle


def scheme(shuffle: Shuffle) -> None:
    assert shuffle.placement, "this scheme needs files"
    batches = set(shuffle.placement.holders.values())  # files with the same holders are one batch

    # A node's parallel class is itself and the nodes that share no file with it.
    nodes = frozenset(range(shuffle.nodes))
    classes = {nodes.difference(*(batch for batch in batches if node in batch)) | {node} for node in nodes}

    # A group has one node from each class, and no batch that all of them hold.
    for group in map(frozenset, product(*sorted(map(sorted, classes)))):
        if group in batches:
            continue
        # Each member needs the batch that the others share. It gets an equal segment of that from each of them.
        segments = {}
        for needer in group:
            senders = group - {needer}
            (holders,) = (batch for batch in batches if senders <= batch)
            segments[needer] = dict(zip(senders, shuffle.cell(holders, {needer}).split(len(senders)), strict=True))
        for sender in group:
            shuffle.xor(sender, [segments[needer][sender] for needer in group - {sender}])
