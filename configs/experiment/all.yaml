# @package _global_
# Every experiment of the paper's numerical section, and those that it leaves open.
experiment: all
experiments:
  - fixed_site_algorithms
  - spectral_efficiency
  - fixed_site_length
  - fixed_site_threshold
  - multiple_access
  - interference
  - multi_user_length
  - multi_user_threshold
  - complexity
  - power_split
  - ris_count
  - end_to_end
