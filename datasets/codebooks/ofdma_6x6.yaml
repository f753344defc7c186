# Six users, each with QPSK on a band of its own.
bands: 6
users:
  - 0: &qpsk [0.7071+0.7071j, 0.7071-0.7071j, -0.7071+0.7071j, -0.7071-0.7071j]
  - 1: *qpsk
  - 2: *qpsk
  - 3: *qpsk
  - 4: *qpsk
  - 5: *qpsk
