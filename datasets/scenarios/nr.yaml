# Like 5G NR at 28 GHz: one slot of 14 OFDM symbols on 32 resource blocks at 120 kHz, which is 46 MHz. The geometry is the
# paper's. Clocks are unknown, links have reflections, and a third of the direct lines of sight are blocked.
slots: 14
subcarriers: 384
subcarrier_spacing: 120e3
sector: [-1.0, 1.0]
user_paths: 2
direct_path_db: 10
direct_blockage: 0.33
bs_anchor: true
