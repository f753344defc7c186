steps: 200  # of Adam, each on a new batch
batch_size: 8  # frames per process
learning_rate: 0.02  # of the solver's constants
network_learning_rate: 0.003  # of every other parameter
design_learning_rate: 0.0  # of the model's design, such as pilots; 0 is network_learning_rate
half_life: 1000  # steps in which the rates halve
gradient_clip: 1.0  # the largest norm of a step's gradient
layer_decay: 0.3  # a layer's loss counts this much against the next one's; 0 keeps the last alone
detach_every: 0  # gradients go back at most this many layers; 0 is no limit
repeats: 2  # extra runs of the last layer in training, where unfold.layers is set
frozen: []  # parts of the model that stay as they are
vary: {}  # each batch draws these task or scenario options
validate_every: 50  # steps between validations, and between saves
patience: 0  # keep the best validation, and stop once it is this many steps old, and half the run; 0 never stops
validation_frames: 32  # on which the model is scored
tuning_steps: 30  # of gradient descent on the rivals' constants; 0 leaves tuned rivals out
rival: {}  # values that the tuner tries for the classical solver's options
rival_metric: ""  # by which rivals and weights are judged; by default the task's first
rival_frames: 0  # on which rivals are tuned; by default validation_frames
rival_at: {}  # task or scenario options of those frames, where the task's own are too easy to tell rivals apart
processes: 1  # that train together, through Lightning DDP
workers: 0  # per process, to simulate frames
