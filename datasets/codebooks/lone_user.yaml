# One user with QPSK on every subcarrier.
bands: 1
users:
  - 0: [0.7071+0.7071j, 0.7071-0.7071j, -0.7071+0.7071j, -0.7071-0.7071j]
