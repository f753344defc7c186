# @package _global_
# Six users walk for half a second. Each trial is one walk.
experiment: walks
task: {kind: tracking, snr_db: 15, walk_frames: 50, unscored_frames: 10}
scenario: {slots: 8}
methods:
  frame by frame: {receiver: refined}
  Kalman filter outside: {type: Tracker, receiver: {receiver: refined}, feedback: false}
  Tracker: {type: Tracker, receiver: {receiver: refined}}
sweep:
  slots: [3, 4, 8]
trials: 10
