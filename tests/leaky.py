"""The leaky integrate-and-fire unit in closed form.

tau dv/dt = −v + mu + sigma √tau ξ. The rate is Siegert's, and the susceptibilities are those of
Lindner and Schimansky-Geier 2001 (Phys. Rev. Lett. 86, 2934), with the refractory time.
"""

from dataclasses import dataclass

import mpmath
import numpy as np
from scipy import integrate, special


@dataclass(frozen=True)
class Leaky:
    mu: float = 25
    sigma: float = 4
    tau: float = 20
    threshold: float = 20
    reset: float = 10
    refractory: float = 2

    @property
    def _ends(self):
        return [(each - self.mu) / self.sigma for each in (self.reset, self.threshold)]

    @property
    def rate(self):
        passage = integrate.quad(lambda u: special.erfcx(-u), *self._ends, epsabs=0, epsrel=1e-12)
        return 1 / (self.refractory + self.tau * np.sqrt(np.pi) * passage[0])

    def susceptibilities(self, root):
        """To mu, and to sigma²."""
        z = mpmath.mpc(root * self.tau)

        def at_ends(order):
            return [mpmath.exp(y * y / 2) * mpmath.pcfd(order, -np.sqrt(2) * y) for y in self._ends]

        (a, b), (c, d), (e, f) = (at_ends(-z - k) for k in range(3))
        share = self.rate / (b - mpmath.exp(-root * self.refractory) * a)
        to_mean = share * np.sqrt(2) / self.sigma * z / (1 + z) * (d - c)
        return complex(to_mean), complex(share / self.sigma**2 * z * (z + 1) / (2 + z) * (f - e))
