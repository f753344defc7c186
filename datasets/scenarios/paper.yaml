# The paper's table, which is also the default of every other field. Scattered paths stay near the lines of sight.
sector: [-0.7, 0.1]
