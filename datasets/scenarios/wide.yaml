# The paper's table, with scattered paths anywhere in the visible range.
sector: [-1.0, 1.0]
