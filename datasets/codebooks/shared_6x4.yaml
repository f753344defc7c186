# Six users with QPSK, each repeated on all four bands: nothing keeps them apart.
bands: 4
users:
  - &all {0: &qpsk [0.5+0.5j, 0.5-0.5j, -0.5+0.5j, -0.5-0.5j], 1: *qpsk, 2: *qpsk, 3: *qpsk}
  - *all
  - *all
  - *all
  - *all
  - *all
