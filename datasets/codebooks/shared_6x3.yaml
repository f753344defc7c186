# Six users with QPSK, two on each of three bands.
bands: 3
users:
  - 0: &qpsk [0.7071+0.7071j, 0.7071-0.7071j, -0.7071+0.7071j, -0.7071-0.7071j]
  - 1: *qpsk
  - 2: *qpsk
  - 0: *qpsk
  - 1: *qpsk
  - 2: *qpsk
