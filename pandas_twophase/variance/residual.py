from __future__ import annotations
import numpy as np
from .pps import PpsMethod
from .scores import Scores, Variance
HOOK=[]
class Residual(PpsMethod):
    def __init__(self, sample): self.sample=sample
    def variance(self, scores):
        return Variance.join([self._of(z) for _, z in scores.dense()])
    def _of(self, z):
        s=self.sample
        x=(s.weights*s.size)[:,None]
        e=z-x*z.sum(0)/x.sum()
        c=np.nan_to_num(1-s.psu_prob)[:,None]
        I=(~s.certain_area).sum()
        terms=s.hajek_terms(z)
        E=s.by_area(e); v=s.hajek_by_area(e)
        b=I/(I-1)*c*(E**2-v)
        HOOK.append(dict(A=s.by_area(terms),A4=(terms**2).sum(0),E2=c*E**2*I/(I-1),v=c*v*I/(I-1),Aj=s.by_industry(terms)))
        return Variance.of_phases(np.maximum(b.sum(0),0),terms.sum(0),30)
