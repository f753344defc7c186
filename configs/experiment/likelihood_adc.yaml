# @package _global_
# The experiment `likelihood`, with an ADC of 4 bits in place of the amplifier.
defaults:
  - likelihood

experiment: likelihood_adc
task: {saturation: null, adc_bits: 4}
methods:
  learned: {checkpoint: likelihood_adc}
  tuned MPA:
    message_weight: 1.0
    likelihood: {extra_var: 0.0302, gain: 0.967, clip: 7.14}
