defaults:
  - default

processes: 2
workers: 2
