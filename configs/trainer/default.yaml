steps: 200
batch_size: 8  # frames per process
learning_rate: 0.02  # of the schedules
network_learning_rate: 0.003  # of every other parameter
half_life: 1000  # steps in which both halve
gradient_clip: 1.0
layer_decay: 0.3  # a layer's loss counts this much against the next one's; 0 keeps the last alone
detach_every: 0  # gradients go back at most this many layers; 0 is no limit
repeats: 2  # of the last layer, in training, where unfold.layers is set
frozen: []  # parts of the model that stay as they are
vary: {}  # each batch draws these task or scenario options
validate_every: 50  # steps between validations, and between saves
validation_frames: 32
tuning_steps: 30  # for the rivals whose constants are tuned on the validation set; 0 leaves them out
rival: {}  # values to try for the options of the one that also runs to convergence
rival_metric: ""  # what it is tuned for, and the weights are checked by; by default the task's headline
rival_frames: 0  # on how many frames; by default validation_frames
processes: 1
workers: 0  # per process, to simulate frames
