# @package _global_
# Whether Algorithm 1 loses paths to our cap on its atoms, or to the paper's pruning threshold.
experiment: atom_cap_fixed_site
task: {kind: fixed_site, snr_db: 20}
methods:
  24 atoms: {receiver: paper}
  96 atoms: {receiver: paper, acquire: {max_paths: 96}}
  24 atoms, pruned at 3%: {receiver: paper, refine: {prune: 0.03}}
  96 atoms, pruned at 3%: {receiver: paper, acquire: {max_paths: 96}, refine: {prune: 0.03}}
plots: [nmse_db, median_nmse_db, failure_rate]
trials: 40
