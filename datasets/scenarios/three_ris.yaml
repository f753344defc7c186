# The paper's two RISs, and a third at the same range on the other side of the users.
ris_positions: [[-30, 28, 21], [-20, 30, 20], [-25, 2, 20]]
