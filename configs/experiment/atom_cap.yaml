# @package _global_
# How much of the paper's loss to an estimated H comes from our cap on Algorithm 1's atoms, or from its pruning.
experiment: atom_cap
task: {kind: multi_user, snr_db: 10, channel: estimated}
methods:
  24 atoms: {receiver: paper, changes: {site_receiver: paper}}
  96 atoms: {receiver: paper, changes: {site_receiver: {receiver: paper, acquire: {max_paths: 96}}}}
  24 atoms, pruned at 3%: {receiver: paper, changes: {site_receiver: {receiver: paper, refine: {prune: 0.03}}}}
  96 atoms, pruned at 3%:
    {receiver: paper, changes: {site_receiver: {receiver: paper, acquire: {max_paths: 96}, refine: {prune: 0.03}}}}
plots: [median_error_m, mean_error_m, lost]
trials: 40
