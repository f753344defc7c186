# A room of 7 x 7 x 3 m at 3.5 GHz, with a 16 x 16 RIS on each of two walls. Users are 3 to 7 m from both: near field.
wavelength: 0.0857
wavefront: spherical
ris_shape: [16, 16]
ris_positions: [[0, 4, 2], [4, 0, 2]]
ris_axes:
  - [[0, 1, 0], [0, 0, 1]]  # faces +x
  - [[-1, 0, 0], [0, 0, 1]]  # faces +y
bs_position: [6.5, 6.5, 2.7]
bs_axes: [[0.7071, -0.7071, 0], [0, 0, -1]]  # in the far corner, facing the room
site_position: [3.5, 3.5, 1]
user_region: [[3, 6.3], [3, 6.3], [0.5, 2]]
sector: [-1.0, 1.0]
