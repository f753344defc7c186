# Three facades around the paper's users, each by two opposite corners [x, y, z] in metres. The paper's RISs hang
# near the first. An RIS faces the side on which the users are.
walls:
  - [[-30, -10, 5], [-30, 30, 25]]
  - [[-30, 30, 5], [35, 30, 25]]
  - [[40, -10, 5], [40, 30, 25]]
surfaces: 2
max_tilt_deg: 30
