# three_ris, and a fourth RIS low down between them.
ris_positions: [[-30, 28, 21], [-20, 30, 20], [-25, 2, 20], [-25, 15, 3]]
