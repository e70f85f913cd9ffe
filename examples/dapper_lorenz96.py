"""Five filters on DAPPER's Lorenz 96 benchmark. One import is all that is not DAPPER's."""

import dapper as dpr
from dapper.mods.Lorenz96.sakov2008 import HMM

import fastenkf.compat.dapper as da  # instead of dapper.da_methods

HMM.tseq.BurnIn, HMM.tseq.Ko = 2, 60

xps = dpr.xpList()
xps += da.EnKF("Sqrt", N=20, infl=1.04, rot=True)
xps += da.LETKF(N=7, loc_rad=4, infl=1.04, rot=True)
xps += da.SpectralEnKF(N=7, basis="fft", infl=1.1)
xps += da.PiEnKF(N=7, loc_rad=4, infl=1.15)
xps += da.ResamplingLETKF(N=7, loc_rad=4, scale=0.25)
for xp in xps:
    xp.seed = 3000

xps.launch(HMM, save_as=False, liveplots=False, fail_gently=False)
print(xps.tabulate_avrgs(["rmse.a", "rmv.a"]))
