defaults:
  - blanks
  - common
  - _self_
  - model: null
  - experiment: null
  - receiver: null
  - scenario: null
  - launcher: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

checkpoint: null  # a shipped name or a path
input: null  # a capture to receive, or a file of A, y and x
calibrate: false  # fit the site of input, from its surveyed_positions
track: false  # follow input's users in time: true, or as in {interval:0.02}
walls: null  # place the RISs on the walls of this file, or of a shipped name
objective: mean  # of the bound over the region, for walls; or worst
export: null  # write the experiment's frames and truth to this .npz or .mat file
receiver: null  # evaluate this receiver in place of the experiment's methods
experiments: null  # run each of this list
methods: null  # add one with +methods.NAME={receiver:paper}, {checkpoint:PATH}, {type:CLASS} or {function:MODULE.NAME}
baseline: null  # the method of an experiment that lists none
rivals: null  # the labels of the checkpoint's rivals to run, such as [untrained]; by default all
standard_rivals: false  # on a sparse task, add OMP, FISTA, AMP, BG-AMP and VAMP, tuned at each point; or a list of names
by_layer: null  # also score each solver after every layer; by default with a checkpoint only
finding: false  # end with what the checkpoint's training has gained, in sentences
trials: 100  # the most frames at a point
stop_errors: null  # end a point once every method has this many bit errors
stop_width: null  # end a point once each first metric's interval is this share of it
plots: null  # the metrics to draw; results.csv has them all
split: test  # or validation while you choose settings; all for a whole file
batch_size: null  # frames received at once; by default what fits memory_gb
memory_gb: 1.0  # in GB, for a batch's frames in each process
processes: 1  # on this machine; torchrun and srun are noticed without it
workers: null  # processes that share the batches on one CPU machine; null is one for each core
merge: false  # only merge the finished jobs of the sweep in output_dir
redraw: false  # only draw the figures and the report of output_dir again
output_dir: outputs/evaluate/${now:%Y-%m-%d_%H-%M-%S}  # where the results go

hydra:
  job: {name: unfolded-evaluate}
