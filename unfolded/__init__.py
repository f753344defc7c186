from unfolded.solvers.mpa import ScmaMpa
from unfolded.solvers.sbl_em import SblEm
from unfolded.solvers.uamp_sbl import UampSbl
