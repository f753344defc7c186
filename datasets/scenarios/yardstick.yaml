# The setting of Keykhosravi et al. (GitHub: KamranKeykhosravi/RIS-Enabled-SISO-Localization, MIT): one antenna, one RIS
# and one user with an unknown clock, at (-r / sqrt 2, r / sqrt 2, -10). Here r is 10.27 m.
# docs/results/sites.md has the figures.
wavelength: 0.00999308  # 30 GHz
subcarriers: 3000
subcarrier_spacing: 120e3
slots: 256
codebook: lone_user
data_power: 0
antennas: 1
bs_position: [5, 5, 0]
bs_anchor: true
ris_positions: [[0, 0, 0]]
ris_axes: [[0, 0, 1], [1, 0, 0]]  # faces +y
ris_shape: [64, 64]
paths: 1
path_loss: free_space
direct_paths: 1
direct_path_db: 41.9  # what free space gives at this distance
user_region: [[-7.262, -7.262], [7.262, 7.262], [-10, -10]]
