# @package _global_
# How much of the paper's loss to an estimated H comes from our cap on the atoms that Algorithm 1 keeps.
experiment: atom_cap
task: {kind: multi_user, snr_db: 10, channel: estimated}
methods:
  24 atoms: {receiver: paper, changes: {site_receiver: paper}}
  96 atoms: {receiver: paper, changes: {site_receiver: {receiver: paper, acquire: {max_paths: 96}}}}
plots: [median_error_m, mean_error_m, lost]
trials: 40
