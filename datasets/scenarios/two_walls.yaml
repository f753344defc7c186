# The paper's first RIS, and a second on a side wall that faces -y. Their elements are spaced unequally.
ris_positions: [[-30, 28, 21], [15, 45, 20]]
ris_axes:
  - [[0, -1, 0], [0, 0, -1]]
  - [[1, 0, 0], [0, 0, 1]]
ris_spacing: [0.36, 0.45]
