# One medium for all, which carries multicast at its full rate. Coding pays here, with multicast.
shared: 100mbit
multicast: true
