"""Reliable UDP multicast: each message is transmitted once, and lost datagrams are retransmitted over MPI.

A message is split into numbered datagrams, which are sent in bursts of up to 64. Without loss, the work for a
burst is one system call on each rank, and MPI is not involved:

1. Each receiver answers a complete burst with an ACK, in a datagram. All other control messages use MPI.
2. For an incomplete burst it sends a REPORT with a mask of the missing datagrams.
3. The sender answers that with a REPAIR, which carries those datagrams to that receiver alone.
4. If neither comes, as when an ACK or the end of a burst was lost, the sender requests a REPORT with a QUERY.
5. A receiver that has finished its shuffle sends DONE, which stands for any ACK that was lost.

ACKs and reports also drive the congestion window. `wire_format` has the formats; `sender`, `receiver` and
`congestion_window` have the protocol, without I/O; `sockets` has the system calls; and `transport` connects them.
"""
