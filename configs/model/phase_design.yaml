# @package _global_
model:
  receiver: refined
  acquire: {use_region: true, outside_penalty: 15}
  design: {type: PhaseNetwork, layers: 6, hidden: 16}
baseline: {receiver: refined, acquire: {use_region: true, outside_penalty: 15}}
