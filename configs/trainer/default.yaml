steps: 200
batch_size: 8  # frames per process
learning_rate: 0.02  # of the schedules
network_learning_rate: 0.003  # of the corrective networks
half_life: 1000  # steps in which both halve
gradient_clip: 1.0
layer_decay: 0.3  # a layer's loss counts this much against the next one's; 0 keeps the last alone
detach_every: 0  # gradients go back at most this many layers; 0 is no limit
frozen: []  # parts of the model that stay classical
vary: {}  # each batch draws these task or scenario options
validate_every: 50  # steps between validations, and between saves
validation_frames: 32
tuning_steps: 30  # for the rival whose constants are tuned on the validation set; 0 leaves it out
processes: 1
workers: 0  # per process, to simulate frames
