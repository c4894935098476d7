# One radio channel, on which multicast goes at a low basic rate. Coding cannot pay until that rate is raised.
shared: 60mbit
multicast: 6mbit
