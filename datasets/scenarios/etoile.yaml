# The paper's geometry, ray-traced in an open square. datasets/README.md has the format and the credit.
traced: etoile
wavelength: 0.0107
